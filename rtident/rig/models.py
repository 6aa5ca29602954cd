"""A `[models.NAME]` table, and the model that an estimator starts from."""

from collections.abc import Callable

from rtident.base.errors import InputError
from rtident.base.settings import Ends, RigPath, Section
from rtident.files.model_file import load_model
from rtident.numerics.model import (
    DEFAULT_KIND,
    Kind,
    Learning,
    Model,
    NotNegative,
    Order,
    Structure,
    Taps,
    Units,
    blank_model,
    check_rate,
    check_units,
)
from rtident.numerics.scaling import Scaling


class ModelSettings(Section):
    """What is left out comes from the warm-start model, or else from the paper and the rig."""

    kind: Kind = DEFAULT_KIND
    taps: Taps | None = None
    order: Order | None = None
    mu_w: NotNegative | None = None
    mu_q: NotNegative | None = None
    lam: NotNegative | None = None
    drive_range: Ends | None = None
    measured_range: Ends | None = None
    warm_start: RigPath | None = None

    def stated(self, part: type[Section]) -> dict[str, object]:
        return self.model_dump(include=set(part.model_fields), exclude_none=True)


def starting_model(
    settings: ModelSettings,
    rate_hz: float,
    units: Units,
    default_scaling: Callable[[], Scaling],
    warm_start: Model | None = None,
) -> Model:
    warm_start = warm_start or (load_model(settings.warm_start) if settings.warm_start else None)
    if warm_start:
        return _continue_from(warm_start, settings, rate_hz, units)
    ranges = settings.stated(Scaling)
    scaling = Scaling.model_validate(ranges if len(ranges) == 2 else default_scaling().model_dump() | ranges)
    structure = Structure.model_validate(settings.stated(Structure))
    return blank_model(rate_hz, units, scaling, structure, Learning.model_validate(settings.stated(Learning)))


def _continue_from(model: Model, settings: ModelSettings, rate_hz: float, units: Units) -> Model:
    check_rate(model, rate_hz)
    for part in (model.structure, model.scaling):
        for key, value in settings.stated(type(part)).items():
            if value != getattr(part, key):
                raise InputError(
                    f"{key} is {value}, but the warm-start model's weights belong to {getattr(part, key)}. "
                    f"Leave out {key}"
                )
    check_units(model, units)
    return model.model_copy(
        update={
            "learning": model.learning.model_copy(update=settings.stated(Learning)),
            "rate_hz": rate_hz,
            "units": Units(
                drive=units.drive or model.units.drive, measured=units.measured or model.units.measured
            ),
        }
    )
