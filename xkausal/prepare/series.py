"""Apply a function to each cell's decoded series. Dask-backed input stays lazy."""

import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import dask
import dask.array
import numpy as np
import xarray as xr

from xkausal._checks import KausalWarning, warn
from xkausal._runtime.tasks import in_worker_task
from xkausal.prepare.metadata import LINKS, is_storage_attr
from xkausal.prepare.packing import ANY
from xkausal.prepare.store import memory_budget
from xkausal.prepare.values import Decoder, Tally


def _in_whole_series(variable: xr.DataArray, dim: Hashable) -> xr.DataArray:
    if variable.chunks is None or len(variable.chunksizes[dim]) == 1:
        return variable
    return variable.chunk({other: -1 if other == dim else "auto" for other in variable.dims})


def _columns(block: np.ndarray) -> np.ndarray:
    """(..., time) as (time, cell)."""
    return block.reshape(-1, block.shape[-1]).T


def _inspect(block: np.ndarray, decoder: Decoder) -> Tally:
    return decoder.inspect(decoder.unpack(_columns(block)))


def warn_from_a_task(message: str) -> None:
    """A worker in another process has to pass its warning on to the client."""
    if in_worker_task() and not (distributed := sys.modules["distributed"]).get_worker().address.startswith("inproc"):
        distributed.warn(message, KausalWarning)
    else:
        warn(message)


def _settle(tallies: Sequence[Tally], decoder: Decoder) -> np.ndarray:
    return np.array(decoder.settle(tallies, warn_from_a_task), dtype=object)


def settle(variable: xr.DataArray, dim: Hashable, decoder: Decoder) -> xr.Variable:
    """A scalar that holds the settled Decoder. If it is lazy, it depends on every chunk, and warns when computed.

    dask would hold all those chunks meanwhile. So for a large variable it holds None, and each chunk is judged alone.
    """
    series = _in_whole_series(variable, dim).variable.transpose(..., dim)
    if not decoder.guesses and decoder.valid == ANY:
        return xr.Variable((), np.array(decoder, dtype=object))
    if series.chunks is None:
        return xr.Variable((), np.array(decoder.settle([_inspect(series.values, decoder)]), dtype=object))
    if series.nbytes > memory_budget():
        return xr.Variable((), np.array(None))
    # Unoptimised, these are the same tasks as the result's, so the source is read once.
    blocks = series.data.to_delayed(optimize_graph=False).ravel()
    settled = dask.delayed(_settle)([dask.delayed(_inspect)(block, decoder) for block in blocks], decoder)
    return xr.Variable((), dask.array.from_delayed(settled, (), meta=np.empty((), dtype=object)))


@dataclass(frozen=True)
class _Picklable:
    """Kernels are closures, which plain pickle refuses."""

    function: Callable[..., np.ndarray]

    def __call__(self, *blocks: np.ndarray) -> np.ndarray:
        return self.function(*blocks)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (cloudpickle.dumps(self.function),)


def _unpickled(pickled: bytes) -> _Picklable:
    return _Picklable(cloudpickle.loads(pickled))


def along_time(
    variable: xr.DataArray,
    dim: Hashable,
    kernel: Callable[[np.ndarray], np.ndarray],
    sizes: Mapping[Hashable, int],
    decoder: Decoder,
    settled: xr.Variable | None = None,
) -> xr.DataArray:
    """Apply a function of decoded (time, cell) blocks, whose rows become the dimensions in `sizes`.

    `settled` comes from `settle`, where several parts of one variable share it.
    """
    variable = _in_whole_series(variable, dim)
    dtype = np.float32 if variable.dtype == np.float32 else np.float64
    of_chunk = replace(decoder, owner=f"A chunk of {decoder.owner}")

    def apply(block: np.ndarray, verdict: np.ndarray) -> np.ndarray:
        values, own = decoder.unpack(_columns(block)), np.asarray(verdict).item()
        own = own or of_chunk.settle([decoder.inspect(values)], warn_from_a_task)
        result = kernel(own.mask(values))
        return result.T.reshape((*block.shape[:-1], *sizes.values())).astype(dtype)

    result = xr.apply_ufunc(
        _Picklable(apply),
        variable,
        settle(variable, dim, decoder) if settled is None else settled,
        input_core_dims=[[dim], []],
        output_core_dims=[list(sizes)],
        dask="parallelized",
        output_dtypes=[dtype],
        dask_gufunc_kwargs={"output_sizes": {name: size for name, size in sizes.items() if name != dim}},
        keep_attrs=True,
    )
    result.attrs = {key: value for key, value in variable.attrs.items() if not is_storage_attr(key)}
    result.encoding = {key: value for key, value in variable.encoding.items() if key in LINKS}
    place = variable.dims.index(dim)
    return result.transpose(*variable.dims[:place], *sizes, *variable.dims[place + 1 :])
