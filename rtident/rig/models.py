"""A `[models.NAME]` table, and the model that an estimator starts from."""

from collections.abc import Callable
from typing import Any, cast

from pydantic import PositiveFloat

from rtident.base.errors import InputError
from rtident.base.settings import Ends, RigPath, Section
from rtident.files.model_file import load_model
from rtident.numerics.axes import AnyScaling, Axes, AxesScaling, Channel
from rtident.numerics.filters.kinds import FilterKind
from rtident.numerics.hysteresis import terms
from rtident.numerics.model import (
    DEFAULT_KIND,
    KINDS,
    ChainModel,
    FilterModel,
    HysteresisModel,
    Kind,
    Learning,
    Memory,
    Model,
    NotNegative,
    Order,
    Structure,
    Taps,
    check_rate,
    check_units,
    for_constant_conditions,
    is_same_rate,
)
from rtident.numerics.model.conversion import blank_parts
from rtident.numerics.model.dynamics import Dynamics
from rtident.numerics.model.multi_axis import CoupledModel, MultiAxisModel, PairedFilters
from rtident.numerics.scaling import Scaling
from rtident.numerics.signals import Units

_LARGEST_GAIN_RATIO = 20


class ModelSettings(Section):
    """What is left out comes from the warm-start model, or else from the paper and the rig."""

    kind: Kind | None = None
    taps: Taps | None = None
    order: Order | None = None
    mu_w: NotNegative | None = None
    mu_q: NotNegative | None = None
    lam: NotNegative | None = None
    memory_s: PositiveFloat | None = None
    drive_range: Ends | None = None
    measured_range: Ends | None = None
    warm_start: RigPath | None = None
    conditions: tuple[float, ...] | None = None  # constants, for a warm start that needs some

    def stated(self, *parts: type[Section]) -> dict[str, Any]:
        return self.model_dump(
            include={key for part in parts for key in part.model_fields}, exclude_none=True
        )


def starting_model(
    name: str | None,
    settings: ModelSettings,
    rate_hz: float | None,
    units: Units,
    default_scaling: Callable[[], AnyScaling],
    warm_start: Model | None = None,
    notes: list[str] | None = None,
    axes: Axes | None = None,
) -> Model:
    """A name that is a kind stands for that kind, unless the settings give another. It may add to `notes`.

    With several `axes`, a range in the settings holds for every channel.
    """
    warm_start = warm_start or (load_model(settings.warm_start) if settings.warm_start else None)
    if warm_start:
        warm_start = for_constant_conditions(warm_start, settings.conditions)
    elif settings.conditions:
        raise InputError("conditions: applies to a warm_start model only. Leave it out")
    kind = settings.kind or (name if name in KINDS else warm_start.kind if warm_start else DEFAULT_KIND)
    foreign = settings.stated(Structure, Learning) if kind == "hysteresis" else settings.stated(Memory)
    if rate_hz is None and settings.memory_s:
        raise InputError("memory_s: does not apply to points with no clock. Leave it out")
    if foreign:
        raise InputError(f"{', '.join(foreign)}: does not apply to a model of the kind {kind}. Leave it out")
    if warm_start:
        if warm_start.kind != kind:
            raise InputError(f"the warm-start model is of the kind {warm_start.kind}, not {kind}")
        _check_same_axes(warm_start, axes)
        model = _continue_from(warm_start, settings, rate_hz, units, axes)
        tuning = {key: value for key, value in tuning_of(model).items() if "_range" not in key}
        only_runs = tuning.get("mu_w") == tuning.get("mu_q") == 0
        if settings.drive_range or only_runs or not (note := _unfit_note(model, default_scaling, axes)):
            return model
        if notes is not None:
            notes.append(note)
        settings = ModelSettings.model_validate(tuning)
    return _blank_model(kind, settings, rate_hz, units, _scaling(settings, default_scaling, axes), axes)


def tuning_of(model: Model) -> dict[str, Any]:
    """The model's settings, as the keys of its table. Several axes have a list of ranges for each side."""
    part = model.filters[0] if isinstance(model, PairedFilters) else model
    content = part.model_dump(include={"structure", "learning"}, exclude_none=True)
    return (
        {"kind": model.kind} | content.get("structure", {}) | content["learning"] | model.scaling.model_dump()
    )


def _scaling(settings: ModelSettings, default: Callable[[], AnyScaling], axes: Axes | None) -> AnyScaling:
    ranges = settings.stated(Scaling)
    if axes:
        counts = {"drive_range": len(axes.drives), "measured_range": len(axes.sensors)}
        ranges = {f"{key}s": (ends,) * counts[key] for key, ends in ranges.items()}
    schema = AxesScaling if axes else Scaling
    return schema.model_validate(ranges if len(ranges) == 2 else default().model_dump() | ranges)


def _blank_model(
    kind: str,
    settings: ModelSettings,
    rate_hz: float | None,
    units: Units,
    scaling: AnyScaling,
    axes: Axes | None,
) -> Model:
    common: dict[str, Any] = {"kind": kind, "rate_hz": rate_hz, "units": units, "scaling": scaling}
    if kind == "hysteresis":
        common |= {"learning": settings.stated(Memory)}
        if axes:
            return CoupledModel.model_validate(common | blank_parts(axes) | {"axes": axes})
        return HysteresisModel.model_validate(
            common | {"weights": (0.0,) * terms.COUNT, "dynamics": Dynamics()}
        )
    if axes:
        filters = [
            _blank_model(kind, settings, rate_hz, axes.units_of(*pair), scaling.of(*pair), None)
            for pair in enumerate(axes.paired_drives)
        ]
        return PairedFilters.model_validate(common | {"axes": axes, "filters": filters})
    structure = Structure.model_validate(settings.stated(Structure))
    own = {
        "weights": (0.0,) * structure.weight_count(cast(FilterKind, kind)),
        "learning": settings.stated(Learning),
    }
    return FilterModel.model_validate(common | own | {"structure": structure})


def _unfit_note(model: Model, default_scaling: Callable[[], AnyScaling], axes: Axes | None) -> str | None:
    try:
        needed = default_scaling()
    except InputError:  # nothing else says what the ranges will be
        return None
    for pair in enumerate(axes.paired_drives if axes else [0]):
        if cause := _unfit_scaling(model.scaling.of(*pair), needed.of(*pair)):
            cause += f", on {axes.sensors[pair[0]].name}" if axes else ""
            return f"the warm-start model is scaled for {cause}. Learning starts afresh, with its settings"
    return None


def _unfit_scaling(scaling: Scaling, needed: Scaling) -> str | None:
    """The weights belong to their scaling, and beyond it the terms can no longer bend."""
    low, high = needed.drive_range
    gains = [one.measured_half_span / (one.drive_range[1] - one.drive_range[0]) for one in (scaling, needed)]
    if max(abs(scaling.normalise_drive(low)), abs(scaling.normalise_drive(high))) > terms.BEND_LIMIT:
        return "a drive of {:.4g} to {:.4g}, too narrow for {:.4g} to {:.4g}".format(
            *scaling.drive_range, low, high
        )
    if max(gains) > _LARGEST_GAIN_RATIO * min(gains):
        return f"{gains[0] / gains[1]:.3g} times the displacement that this drive gives, as in another unit"
    return None


def _check_same_axes(model: Model, axes: Axes | None) -> None:
    """Names may differ, as a file's columns need not be called what a rig's axes are."""
    own = model.axes if isinstance(model, MultiAxisModel) else None
    had, has = ((len(one.drives), len(one.sensors)) if one else (1, 1) for one in (own, axes))
    if had != has:
        raise InputError(
            "the warm-start model has {} by {} drives and sensors, and these samples have {} by {}".format(
                *had, *has
            )
        )
    if not (own and axes):
        return
    if own.paired_drives != axes.paired_drives:
        raise InputError("the warm-start model pairs its sensors with other drives than these samples do")
    for side, before, now in (("drives", own.drives, axes.drives), ("sensors", own.sensors, axes.sensors)):
        names = [one.name for one in before], [one.name for one in now]
        if names[0] != names[1] and set(names[0]) == set(names[1]):
            raise InputError(f"the warm-start model has its {side} in the order {', '.join(names[0])}")
        for old, new in zip(before, now, strict=True):
            if Units(drive=old.unit).clash_with(Units(drive=new.unit)):
                raise InputError(
                    f"the model was learnt with {new.name} in {old.unit!r} and these samples are in "
                    f"{new.unit!r}. Convert them"
                )


def _continue_from(
    model: Model, settings: ModelSettings, rate_hz: float | None, units: Units, axes: Axes | None
) -> Model:
    is_timed = rate_hz and isinstance(model, ChainModel) and model.rate_hz
    if (
        rate_hz
        and is_timed
        and (getattr(model, "tap_rate_hz", None) or not is_same_rate(rate_hz, model.step_rate_hz))
    ):
        model = model._at_other_rate(rate_hz, own_taps=True)  # which the learners need
    check_rate(model, rate_hz)
    present = tuning_of(model)
    for key, value in settings.stated(Structure, Scaling).items():
        if others := [one for one in present.get(f"{key}s") or [present[key]] if one != value]:
            raise InputError(
                f"{key} is {value}, but the warm-start model's weights belong to {others[0]}. Leave out {key}"
            )
    check_units(model, units)
    fields: dict[str, Any] = {"rate_hz": rate_hz, "units": units.filled_from(model.units)}
    if isinstance(model, MultiAxisModel) and axes:
        fields["axes"] = _with_known_units(axes, model.axes)
    if isinstance(model, PairedFilters):
        steps = ModelSettings.model_validate(settings.stated(Learning))
        fields["filters"] = tuple(_continue_from(one, steps, rate_hz, Units(), None) for one in model.filters)
    else:
        assert isinstance(model, FilterModel | ChainModel)
        fields["learning"] = model.learning.model_copy(update=settings.stated(Learning, Memory))
    return model.model_copy(update=fields)


def _with_known_units(axes: Axes, earlier: Axes) -> Axes:
    sides = {
        side: tuple(
            Channel(name=new.name, unit=new.unit or old.unit)
            for new, old in zip(getattr(axes, side), getattr(earlier, side), strict=True)
        )
        for side in ("drives", "sensors")
    }
    return axes.model_copy(update=sides)
