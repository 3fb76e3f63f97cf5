"""Every call and command line that a release took is still taken. More may be added."""

import json

import pytest

import torchpde
from tests.release import cases
from tests.release.second import cases as second
from torchpde.__main__ import main

each_release = pytest.mark.parametrize("folder", [cases.DATA, second.DATA], ids=["first", "second"])


def recorded(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


def broken_promises(old, new):
    """How a call that fits the parameters `old` could fail, or mean something else, under `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            if all(kind != other for _, other, _ in new):
                yield f"*{name} is gone"
        elif name not in now:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default not in (None, now[name][2]):
            yield f"{name} has another default"
    required = {name for name, kind, default in new if not (default or kind.startswith("VAR"))}
    yield from (f"{name} is required" for name in required - {name for name, *_ in old})


@each_release
def test_signatures(folder):
    old, new = recorded(folder, "signatures"), cases.signatures()
    old.pop("torchpde.NoiseEstimate", None)  # only `estimate_noise` makes one
    # The changelog has the upgrade step for these.
    old = {path: old[path] for path in old if not path.endswith((".positive", ".signed"))}
    assert not old.keys() - new.keys()
    broken = {path: list(broken_promises(old[path], new[path])) for path in old if old[path]}
    for path in broken:
        if path.endswith((".TotalVariation", ".GuoYinLiu")):
            broken[path].remove("eps has another default")
    assert not {path: how for path, how in broken.items() if how}


@pytest.mark.parametrize(
    ("changed", "count"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, 0),
        (lambda a, b=2: 0, 1),
        (lambda a, c=2, b=1: 0, 1),
        (lambda a, *, b=1: 0, 1),
        (lambda a, b=1, *, c: 0, 1),
        (lambda a: 0, 1),
    ],
)
def test_the_comparison_tells_additions_from_breaks(changed, count):
    old = cases._parameters(lambda a, b=1: 0)
    assert len(list(broken_promises(old, cases._parameters(changed)))) == count


@each_release
def test_flags(folder):
    old, new = recorded(folder, "flags"), cases.flags(main)
    # No page showed these two abbreviations.
    old = {flag: old[flag] for flag in old.keys() - {"denoise --no", "denoise --d"}}
    assert not old.keys() - new.keys()
    for flag, before in old.items():
        now = new[flag]
        assert now["nargs"] == before["nargs"] and now["required"] <= before["required"], flag
        if now["choices"]:
            assert before["choices"] and set(before["choices"]) <= set(now["choices"]), flag
    commands = {flag.split()[0] for flag in old}
    added = [flag for flag in new.keys() - old.keys() if flag.split()[0] in commands]
    assert not [flag for flag in added if new[flag]["required"]]


@each_release
def test_a_name_keeps_its_state_dict_keys(folder):
    for name, keys in recorded(folder, "keys").items():
        assert sorted(torchpde.pretrained(name).state_dict()) == sorted(keys)
