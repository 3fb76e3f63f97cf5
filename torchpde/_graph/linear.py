"""Linear combinations of images, whose weights are formulas of the uniforms."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from torchpde._graph.field import Field
from torchpde._graph.node import Graph

Factors = tuple[int, ...]
Weight = tuple[tuple[Factors, int], ...]
"""A polynomial of scalar nodes, as its products and how often each counts. Equal ones are equal."""


class Term(NamedTuple):
    """An image times a whole number and some scalars. Both are nodes of a graph."""

    image: int
    count_: int = 1
    factors: Factors = ()

    def times(self, count: int, *factors: int) -> "Term":
        return Term(self.image, self.count_ * count, tuple(sorted((*self.factors, *factors))))


def weights(terms: Iterable[Term]) -> dict[int, Weight]:
    """The weight of each image that does not cancel."""
    counts: dict[int, dict[Factors, int]] = defaultdict(lambda: defaultdict(int))
    for image, count, factors in terms:
        counts[image][factors] += count
    found = {image: sorted(p for p in each.items() if p[1]) for image, each in counts.items()}
    return {image: tuple(weight) for image, weight in found.items() if weight}


def signed_total(graph: Graph, terms: Iterable[Term]) -> Term:
    """The sum as one image, with a count of 1 or −1. Images of one weight share a product."""
    alike: dict[Weight, list[Term]] = defaultdict(list)
    for image, weight in weights(terms).items():
        sign = 1 if weight[0][1] > 0 else -1
        alike[tuple((factors, sign * n) for factors, n in weight)].append(Term(image, sign))
    products = []
    for weight, images in sorted(alike.items()):
        image, sign, _ = _signed_sum(graph, images)
        if weight != (((), 1),):
            image = (Field(graph, image) * _polynomial(graph, weight)).position
        products.append(Term(image, sign))
    return _signed_sum(graph, products)


def total(graph: Graph, terms: Iterable[Term]) -> Any:
    """The sum as a field."""
    return _as_field(graph, signed_total(graph, terms))


def _as_field(graph: Graph, term: Term) -> Any:
    field: Any = Field(graph, term.image)
    return field if term.count_ > 0 else 0 - field


def _signed_sum(graph: Graph, terms: list[Term]) -> Term:
    if not terms:
        return Term(graph.lift(0))
    first, *others = sorted(terms, key=lambda term: -term.count_)
    result: Any = Field(graph, first.image)
    for image, sign, _ in others:
        other = Field(graph, image)
        result = result + other if sign == first.count_ else result - other
    return Term(result.position, first.count_)


def _polynomial(graph: Graph, weight: Weight) -> Any:
    products = []
    for factors, count in weight:
        numbers = [*factors, graph.lift(abs(count))] if abs(count) != 1 or not factors else factors
        product: Any = Field(graph, numbers[0])
        for number in numbers[1:]:
            product = product * Field(graph, number)
        products.append(Term(product.position, 1 if count > 0 else -1))
    return _as_field(graph, _signed_sum(graph, products))
