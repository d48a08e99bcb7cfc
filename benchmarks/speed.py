"""xkausal beside kausal 1.0.1, in one process and on the same work."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr

import xkausal
from benchmarks import cases
from benchmarks.common import enso_fields, median_seconds, silenced, write_table
from xkausal.koopman import Kausal
from xkausal.observables import MLPFeatures

BOXES = {"cause_region": "nino3", "effect_region": xkausal.Region(-5, 5, 150, 210)}


class Work(NamedTuple):
    title: str
    peer: Callable[[], object]
    ours: Callable[[], object]
    #: Floating-point operations in our matmuls and factorisations, and their precision.
    flops: float
    dtype: torch.dtype
    members: int = 1


def network_flops(n_samples: int, n_effect: int, n_cause: int, hidden: list[int]) -> float:
    """Both models, 500 epochs: three matmuls a layer, but two in the first, whose input needs no gradient."""
    inner = 6 * (2 * hidden[0] * hidden[1] + hidden[0] * n_effect)
    return 500 * n_samples * sum(inner + 4 * n_inputs * hidden[0] for n_inputs in (n_effect, n_effect + n_cause))


def workloads(device: str) -> dict[str, Work]:
    from kausal.koopman import Kausal as Peer
    from kausal.observables import MLPFeatures as PeerMLP

    rng = np.random.default_rng(0)
    driver = cases.red(cases.noise(rng, 3, 1000), 0.8)
    series = {"cause": driver, "effect": cases.driven(rng, 0.8, 0.3 * driver)}
    ds = xr.Dataset({name: (("time", "channel"), values) for name, values in series.items()})
    cause, effect = (torch.tensor(values.T, dtype=torch.float32) for values in series.values())
    paper = {"protocol": "paper", "device": device, "progress": False}
    # A first analysis imports its modules, and the peer's imports are not timed.
    ds.kausal.causal_measure("cause", "effect", time_shifts=1, **paper)
    enso, rossler = enso_fields(), xkausal.systems.rossler()
    sst, ssh = (
        torch.tensor(enso[name].kausal.select_region(box).kausal.anomalies().kausal.flatten().values.T)
        for name, box in zip(("sst", "ssh"), BOXES.values(), strict=True)
    )

    def peer_fit(cause: torch.Tensor, effect: torch.Tensor, hidden: list[int]) -> Peer:
        marginal, joint = (
            PeerMLP(in_channels=size, hidden_channels=hidden, out_channels=len(effect))
            for size in (len(effect), len(effect) + len(cause))
        )
        model = Peer(marginal_observable=marginal, joint_observable=joint, cause=cause, effect=effect)
        model.fit(n_train=effect.shape[1], epochs=500, lr=1e-2, batch_size=effect.shape[1])
        return model

    def peer_permutations(cause: torch.Tensor, effect: torch.Tensor) -> None:
        for _ in range(100):
            shuffled = {"cause": cause[:, rng.permutation(1000)], "effect": effect[:, rng.permutation(1000)]}
            Peer(**shuffled).evaluate(time_shift=1, bootstrap_nums=2)

    def peer_shifts() -> None:
        Peer(cause=cause, effect=effect).evaluate_multistep(range(1, 101), bootstrap_nums=2)

    peer_small = partial(peer_fit, cause, effect, [16, 32])
    wide = MLPFeatures(hidden_channels=[512, 1024])
    small_flops = network_flops(1000, 3, 3, [16, 32])
    return {
        "shifts": Work(
            "100 shifts, 500 random features",
            peer_shifts,
            lambda: ds.kausal.causal_measure("cause", "effect", time_shifts=range(1, 101), **paper),
            2 * (4 * 1502 * 503**2 - 4 / 3 * 503**3 + 4 * 1502 * 503 * 99 * 2.5 + 4 * 999 * 602 * 300),
            torch.float64,
        ),
        "permutations": Work(
            "99 permutations at one shift",
            lambda: peer_permutations(cause, effect),
            lambda: ds.kausal.permutation_test("cause", "effect", time_shifts=1, n_permutations=99, **paper),
            99 * (1.25 * 1000 * 503**2 + 503**3 / 3),
            torch.float64,
        ),
        "smooth": Work(
            "the same on the paper's Rössler run, whose designs are ill-conditioned",
            lambda: peer_permutations(
                *(
                    torch.tensor(values.values.T, dtype=torch.float32)
                    for values in (rossler.oscillator2, rossler.oscillator1)
                )
            ),
            lambda: rossler.kausal.permutation_test(
                "oscillator2", "oscillator1", time_shifts=1, n_permutations=99, **paper
            ),
            99 * (2 * 1503 * 507**2 - 2 / 3 * 507**3),
            torch.float64,
        ),
        "mlp": Work(
            "MLP [16, 32], 500 epochs, both models",
            peer_small,
            lambda: Kausal(cause, effect, "mlp", "mlp", device=device).fit(1000, 500, 1e-2, 1000),
            small_flops,
            torch.float32,
        ),
        "ensemble": Work(
            "the same, per member of an ensemble of 10",
            peer_small,
            lambda: ds.kausal.causal_measure("cause", "effect", observable="mlp", ensemble=10, time_shifts=1, **paper),
            small_flops,
            torch.float32,
            members=10,
        ),
        "enso": Work(
            f"ENSO: MLP [512, 1024] on {len(sst)} + {len(ssh)} cells, 500 epochs, then 490 shifts",
            lambda: peer_fit(sst, ssh, [512, 1024]).evaluate_multistep(range(1, 491), bootstrap_nums=2),
            lambda: enso.kausal.causal_measure(
                "sst", "ssh", observable=wide, time_shifts=range(1, 491), **BOXES, **paper
            ),
            network_flops(492, len(ssh), len(sst), [512, 1024]),
            torch.float32,
        ),
    }


def matmul_peak(dtype: torch.dtype, device: str) -> float:
    matrix = torch.ones(2048, 2048, dtype=dtype, device=device)
    return 2 * 2048**3 / min(median_seconds(lambda: matrix @ matrix, 1) for _ in range(5))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="rows to run; the default is all, which rewrites the docs' table")
    parser.add_argument("--device", default="cpu", help="for xkausal; the peer runs on the CPU")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--no-peer", action="store_true")
    arguments = parser.parse_args()
    peaks = {dtype: matmul_peak(dtype, arguments.device) for dtype in (torch.float32, torch.float64)}
    print({str(dtype): f"{peak / 1e9:.0f} GFLOP/s" for dtype, peak in peaks.items()})
    rows, peer_seconds = [], cache(partial(median_seconds, repeats=arguments.repeats))
    for name, work in workloads(arguments.device).items():
        if name in (arguments.only or [name]):
            with silenced():
                ours = median_seconds(work.ours, arguments.repeats) / work.members
                peer = np.nan if arguments.no_peer else peer_seconds(work.peer)
            share = work.flops / ours / peaks[work.dtype]
            rows.append([work.title, f"{peer:.1f} s", f"{ours:.2f} s", f"{peer / ours:.1f}×", f"{share:.0%}"])
    header = ["work", "kausal 1.0.1", "xkausal", "ratio", "share of matmul peak"]
    write_table("speed", header, rows, save=not (arguments.only or arguments.no_peer) and arguments.device == "cpu")


if __name__ == "__main__":
    main()
