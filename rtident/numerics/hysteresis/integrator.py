"""An integrator on the drive, for a stage that is free to move or a signal that leaks."""

from pydantic import Field

from rtident.base.settings import Section


class Integrator(Section):
    """It starts at zero, and rises by `gain_per_s` times the drive and by `bias_per_s`. All is normalised."""

    gain_per_s: float = Field(allow_inf_nan=False)
    bias_per_s: float = Field(allow_inf_nan=False)

    def times(self, factor: float) -> "Integrator":
        return Integrator(gain_per_s=factor * self.gain_per_s, bias_per_s=factor * self.bias_per_s)
