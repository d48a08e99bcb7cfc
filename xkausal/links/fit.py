"""From a call's variables to the fit of a link, by the default estimator or by the paper's."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import xarray as xr

from xkausal import _constants as constants
from xkausal._checks import warn
from xkausal._runtime.memory import require_memory
from xkausal._runtime.progress import progress_bar
from xkausal.analysis.cautions import warn_about_the_pair
from xkausal.analysis.labels import describe_states, provenance
from xkausal.analysis.roles import CAUSE, EFFECT, select_roles
from xkausal.analysis.study import Study
from xkausal.koopman.fit import fit_default, require_no_regressor
from xkausal.koopman.link import Inputs, LinkFit, Scores
from xkausal.koopman.surrogates import Surrogates
from xkausal.model.interface import fitted_of
from xkausal.model.pretraining import PretrainedReader
from xkausal.observables.networks import MOST_PIXELS
from xkausal.observables.terms import plan_terms
from xkausal.options import Data, Options
from xkausal.paper.fit import fit_paper, require_paper_options, require_room_to_lift
from xkausal.prepare.members import differ_in_memory
from xkausal.prepare.selection import Aligner, Selection
from xkausal.prepare.variables import Labelled

Member = TypeVar("Member")
# The coordinates that differ between the members of an ensemble.
_OWN_COORDINATES = ("marginal_error", "joint_error", "ci_lower", "ci_upper")


def plan_link(groups: Sequence[Sequence[Selection]], options: Options, causes: Sequence[int] = (CAUSE,)) -> Study:
    """A study that is not yet read. `causes` are the variables that are tested as such."""
    if options.is_paper:
        require_paper_options(options.observables, options.shifts)
    reader = (
        PretrainedReader(fitted_of(options.observable), groups, causes) if options.observables.is_pretrained else None
    )
    return Study.of(Aligner(groups, options.member_dim), options, reader)


def read_link(study: Study, shifts: Sequence[int], n_effects: int = 1, *, direct: bool = False) -> Study:
    """For tests whose effects are the first `n_effects` variables."""
    options, require = study.options, partial(require_samples, shifts=shifts, direct=direct)
    if options.is_paper:
        study.require_one_mask()
        return study.read_if_enough(require)
    require_no_regressor(options.regressor)
    study = study.with_preprocessing(
        removes_member_means=study.times.dates is not None and options.anomalies is not False
    )
    return with_members_compared(study.read_if_enough(require, n_effects), n_effects)


def read_pair(data: Data, cause: Any, effect: Any, options: Options, shifts: Sequence[int]) -> Study:
    """One cause and one effect, each as a whole."""
    study = plan_link(select_roles(data, cause, effect, options), options)
    require_room_for_cells(study)
    warn_about_the_pair(study := read_link(study, shifts))
    return study


def with_members_compared(study: Study, n_effects: int = 1) -> Study:
    """Members can be swapped as long as either the cause or the effect is alike in all."""
    study = study.with_members_counted(n_effects)
    if study.n_members < constants.FEWEST_MEMBERS or study.options.is_paper:
        return study
    unlike = [differ_in_memory(study.series(i), own) for i, own in enumerate(study.present[: max(n_effects, 2)])]
    return replace(study, sampling=replace(study.sampling, have_own_memories=sum(unlike) > 1))


def has_enough(study: Study, shift: int, n_lags: int, direct: bool = False) -> bool:
    options = study.options
    n_states = options.observables.n_states(1 if options.is_paper else n_lags)
    return study.sampling.link_pairs(shift, n_states, direct).suffice(in_sample=options.is_paper)


def require_samples(study: Study, shifts: Sequence[int], direct: bool = False) -> None:
    study.require_samples(shifts, partial(has_enough, study, direct=direct), study.options.recent_states())


def require_room_for_cells(study: Study) -> None:
    """Before they are read, for the models that see a field cell by cell."""
    sizes = [sum(len(selection.cells) for selection in group) for group in study.aligner.groups]
    observables, n_rows = study.options.observables, len(study.times) * study.n_members
    n_state, n_cause = sum(sizes) - sizes[CAUSE], sizes[CAUSE]
    if study.options.is_paper:
        require_room_to_lift(observables, n_rows, n_state, n_cause, ocean_share=0.5)
    elif observables.convolves:
        n_state, n_cause = (min(n, MOST_PIXELS) if observables.coarsens else n for n in (n_state, n_cause))
        require_memory(
            32 * n_rows * (n_state + n_cause),
            f"A CNN on {n_state + n_cause:,} cells and {n_rows:,} samples",
            "Select smaller regions, coarsen the grid, or use observable='mlp'.",
        )


def require_room_in_design(
    study: Study, variables: Sequence[Inputs], shifts: Sequence[int], direct: bool = False
) -> None:
    """For the present state of the effect and of `given`."""
    options, sampling = study.options, study.sampling
    if options.is_paper:
        return
    n_series = sum(item.n_eofs for item in variables)
    pairs = sampling.link_pairs(max(shifts), options.observables.n_states(options.recent_states()), direct)
    n_samples, n_terms = sampling.effective_size(pairs), sampling.most_terms(pairs)
    if n_series >= n_terms:
        raise ValueError(
            f"The effect and given have {n_series} series, and {n_samples} samples can hold only "
            f"{n_terms - 1} of them fixed, so the others would give false links. Use fewer n_modes or "
            "variables, or a longer record."
        )


def estimator(options: Options, *, direct: bool = False) -> Callable[..., Sequence[LinkFit]]:
    """`fit_paper` or `fit_default`, with the call's options filled in."""
    shared: dict[str, Any] = {
        "observables": options.observables,
        "seeds": options.seeds,
        "device": options.pinned_device,
    }
    if options.is_paper:
        return partial(fit_paper, regressor=options.regressor, **shared)
    return partial(fit_default, n_lags=options.recent_states(), direct=direct, **shared)


def pair_inputs(study: Study) -> tuple[Inputs, Inputs, list[Inputs]]:
    effect, cause, *given = map(study.inputs, range(len(study.variables)))
    for role, other in (("effect", effect), *(("given variable", variable) for variable in given)):
        if cause.repeats(other):
            warn(f"The cause is the same series as the {role}, so it adds nothing. Check the names and regions.")
    return effect, cause, given


def fit_pair(study: Study, shifts: Sequence[int], **more: Any) -> Sequence[LinkFit]:
    """One fit for each member of the ensemble, since their networks train side by side."""
    options, (effect, cause, given) = study.options, pair_inputs(study)
    require_room_in_design(study, [effect, *given], shifts)
    with progress_bar(options.progress if options.observables.learns else False, "Training") as advance:
        return estimator(options)(effect, cause, given, study.sampling, sorted(shifts), advance=advance, **more)


def score(study: Study, fit: LinkFit, shifts: Sequence[int]) -> list[Scores]:
    """In the order of `shifts`."""
    by_shift = {}
    with progress_bar(study.options.progress, "Fitting") as advance:
        for shift, scores in zip(fit.shifts, fit.scores(), strict=True):
            by_shift[shift] = scores
            advance(1 / len(shifts))
    return [by_shift[shift] for shift in shifts]


def over_ensemble(study: Study, members: Sequence[Member], result: Callable[[Study, Member], Labelled]) -> Labelled:
    """The `result` of the one member, or with ``ensemble=`` those of all along a dimension of that name."""
    if study.options.ensemble is None:
        return result(study, members[0])
    quiet, results = study.with_options(progress=False), {}
    with progress_bar(study.options.progress, "Ensemble") as advance:
        for member in members:
            # Where nothing is random, they are all one fit.
            if id(member) not in results:
                results[id(member)] = result(quiet, member)
            advance(1 / len(members))
    parts: list[Any] = [results[id(member)] for member in members]
    own = [name for name in _OWN_COORDINATES if name in parts[0].coords]
    joined = xr.concat(parts, "ensemble", data_vars="all", coords=own, compat="override", join="override")
    return joined.assign_coords(ensemble=range(len(parts)))


def describe_estimator(study: Study, sizes: Sequence[int] | None = None) -> dict[str, Any]:
    """What ran. `sizes` counts the EOFs of the effect and of each given variable, where all tests share them."""
    options, sampling, observables = study.options, study.sampling, study.options.observables
    if options.is_paper:
        regressor = repr(options.regressor) if options.regressor else "PINV()"
        return {"estimator": "paper", "observable": observables.drawn_description, "regressor": regressor}
    n_lags, counts, name = options.recent_states(), Counter[str](), observables.description
    for block in plan_terms(sizes or [1], sampling, n_lags):
        counts[block.name] += block.size
    design = ", ".join([describe_states(n_lags), *(f"{kind} ({n})" if sizes else kind for kind, n in counts.items())])
    limit = sampling.most_terms(sampling.link_pairs(1, observables.n_states(n_lags)))
    if sizes and 1 + sum(sizes) * n_lags + counts.total() > limit:
        design = f"the first {limit} terms of: a constant, {design}"
    nonlinear = {"auto": ["square", "saturation", "cause × effect"], "identity": [], "delay": ["delays"]}
    is_learned = observables.learns or observables.is_pretrained
    own = [*nonlinear["auto"], f"learned by {name}"] if is_learned else nonlinear.get(name)
    cause = ["linear", *([f"principal components of {name}"] if own is None else own)]
    cause += ["cause × season"] if sampling.phases is not None else []
    attrs = {
        "estimator": "fixed design",
        "observable": name,
        "regressor": "least squares",
        "n_modes": options.n_eofs or "auto",
        "n_lags": "auto" if n_lags == constants.USUAL_LAGS else n_lags,
        "marginal_design": design,
        "cause_terms": ", ".join(cause),
    }
    if options.ensemble and observables.is_fixed:
        attrs["ensemble_note"] = "the members are equal, since this observable has nothing random"
    return attrs


def pair_provenance(study: Study, analysis: str, surrogates: Surrogates | None = None) -> dict[str, Any]:
    sizes = [eofs.inputs.shape[1] for eofs in map(study.eofs_in_use, (EFFECT, *study.given)) if eofs]
    return provenance(study, analysis, describe_estimator(study, sizes), surrogates=surrogates)
