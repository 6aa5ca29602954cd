"""The optional blocks of one drive, as both stored forms have them."""

from typing import Annotated, Any

from rtident.base.settings import ONLY_IF_SET, Section
from rtident.numerics.hysteresis.amplifier import Amplifier
from rtident.numerics.hysteresis.creep import Creep
from rtident.numerics.hysteresis.integrator import Integrator
from rtident.numerics.hysteresis.widening import Widening


class DriveBlocks(Section):
    """`Operators` has a field of the same name for each."""

    amplifier: Annotated[Amplifier | None, ONLY_IF_SET] = None
    widening: Annotated[Widening | None, ONLY_IF_SET] = None
    creep: Annotated[Creep | None, ONLY_IF_SET] = None
    integrator: Annotated[Integrator | None, ONLY_IF_SET] = None


def blocks_of(owner: object) -> dict[str, Any]:
    """Return them by name, from a stored form or from `Operators`."""
    return {name: getattr(owner, name) for name in DriveBlocks.model_fields}
