"""A device for machines without one: its tensors have values, which only a copy can read."""

import weakref

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten


class Remote(Tensor):
    """It claims to be a meta tensor, since every build of torch has those."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device="meta", **layout
        )
        remote.held = held
        return remote

    def __repr__(self):
        return f"Remote({self.held})"

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _simulate(function, args, kwargs or {})


class SimulatedGpu(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _simulate(function, args, kwargs or {})


def _simulate(function, args, kwargs):
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor)]
    is_remote = any(isinstance(tensor, Remote) for tensor in tensors)
    if is_remote and function is not aten.copy_.default:
        assert all(isinstance(t, Remote) or not t.ndim for t in tensors), (
            f"{function} mixes devices"
        )
    if kwargs.get("device") is not None:
        is_remote, kwargs = kwargs["device"].type == "meta", kwargs | {"device": "cpu"}
    held, options = tree_map_only(Remote, lambda remote: remote.held, (args, kwargs))
    result = function(*held, **options)
    if function._schema.is_mutable:
        return kwargs.get("out", args[0])
    return tree_map_only(Tensor, Remote, result) if is_remote else result


class Traffic(TorchDispatchMode):
    """Notes what crosses between host and device, as (dtype, values), and the device's memory."""

    def __init__(self):
        super().__init__()
        self.up, self.down, self.peak, self._live = [], [], 0, {}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function in (aten._to_copy.default, aten.copy_.default):
            source = args[function is aten.copy_.default]
            if source.is_cpu != result.is_cpu:
                (self.up if source.is_cpu else self.down).append((source.dtype, source.numel()))
        elif not args or not isinstance(args[0], Tensor) or args[0].is_cpu:
            pass
        elif function is aten._local_scalar_dense.default or function is aten.nonzero.default:
            self.down.append((args[0].dtype, 1))
        for tensor in tree_leaves(result):
            if type(tensor) is Tensor and tensor.is_meta:
                self._hold(tensor.untyped_storage())
        return result

    def _hold(self, storage):
        if id(storage) not in self._live:
            self._live[id(storage)] = storage.nbytes()
            weakref.finalize(storage, self._live.pop, id(storage))
            self.peak = max(self.peak, sum(self._live.values()))
