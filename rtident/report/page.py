"""Fitting records for their report, and writing the page and the figures."""

import base64
import io
import json
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import matplotlib
from jinja2 import Environment, StrictUndefined, Template
from matplotlib.figure import Figure

from rtident.base.errors import InputError, describe_os_error
from rtident.base.progress import Progress
from rtident.files.atomic import check_output, user_output
from rtident.numerics.axes import Axes
from rtident.numerics.judge.wording import describe
from rtident.numerics.model.multi_axis import MultiAxisModel
from rtident.numerics.record import END, Part, Record
from rtident.offline.consistency import common_signals
from rtident.offline.fitting import FitRequest, FitResult, run_fit, split_index
from rtident.offline.one_clock import OneClock
from rtident.report.digest import Digests
from rtident.report.figures import Drawing
from rtident.report.response_figures import ResponseDrawing
from rtident.report.run_story import MAX_EVENTS, RunStory, read_story
from rtident.report.style import labelled
from rtident.rig.models import tuning_of

_MARK = "rtident report"
_MAX_NOTES, _MAX_TEXT_CHARACTERS, _MAX_SETTINGS_CHARACTERS = 50, 500, 50_000
_MODELS, _VALIDATE = ["efln-isr", "hysteresis"], 0.3
_MAX_TITLES, _SHORT_RECORD_SAMPLES = 3, 20_000
# With several axes, a figure of one sensor ends in its number: its name might be no name for a file.
_FIGURE_NAMES = r"(overview|detail|loops|learning|spectrum)(-\d)?|response|phase|coherence|passes"
_METADATA = {"png": {"Software": _MARK}, "svg": {"Creator": _MARK}, "pdf": {"Creator": _MARK}}


@dataclass(frozen=True)
class Outputs:
    page: Path
    figures: Path | None = None  # a folder
    figure_format: str = "png"

    def check(self) -> None:
        check_output(self.page, "an earlier report", _is_ours)
        if self.figures and self.figures.exists():
            for path in self.figures.glob(f"*.{self.figure_format}"):
                if re.fullmatch(_FIGURE_NAMES, path.stem, re.IGNORECASE):
                    check_output(path, "a figure of an earlier report", _is_ours, head_bytes=-1)


def _is_ours(content: bytes) -> bool:
    return _MARK.encode() in content


def with_defaults(request: FitRequest) -> FitRequest:
    run = request.run
    unjudged = request.validate is None and not (request.tests or (run and run.validation()))
    names = request.names or (list(run.start_models) if run else _MODELS)
    return replace(request, names=names, validate=_VALIDATE if unjudged else request.validate)


def _detail_span(request: FitRequest) -> tuple[int, int]:
    """Among all stored samples, the first and the count of a stretch that shows the model at work."""
    first, run = request.records[0], request.run
    if request.tests:
        return sum(record.samples for record in request.records), request.tests[0].samples
    start = first.samples // 2 if first.samples > _SHORT_RECORD_SAMPLES else 0
    if (split := split_index(first, request.validate)) < END or (run and run.validation()):
        split = split if split < END or not run else run.validation()[0].spans[0][0]
        start = min(sum(map(len, Part(first, ((0, split),)).blocks())), first.samples - 1)
    return start, first.samples - start


def fit_and_report(
    request: FitRequest, outputs: Outputs, asked: dict[str, Any], progress: Progress
) -> FitResult:
    """`asked` has the options of the command, for the page to list."""
    request = (clock := OneClock(request, progress)).request
    every = [*request.records, *request.tests]
    _, axes = common_signals(every)
    digests = Digests(every, axes, _detail_span(request))
    result = run_fit(request, keep_estimates=False, progress=progress, watch=digests.add_windows)
    result = clock.in_own_samples(result)
    models = {name: fitted.model for name, fitted in result.models.items()}
    for number, one in enumerate(every):
        progress("drawing", number / len(every))
        digests.add_record(one, models)
    progress("drawing", 1)
    has_split = result.scored_on != "learning" and bool(request.tests or len(every) == 1)
    story = read_story(Path(every[0].name)) if request.run else None
    # Names from a file must not be typeset as mathematics; a letter that the font lacks shows as a box.
    with (
        matplotlib.rc_context({"text.parse_math": False, "axes.formatter.useoffset": False}),
        warnings.catch_warnings(action="ignore"),
    ):
        pictures = {
            name: _render(name, figure, outputs)
            for name, figure in _figures(result, digests, story, has_split=has_split)
        }
    events = story.events if story else digests.each[0].gaps + result.events
    settings = {"command": asked, "models": {name: tuning_of(model) for name, model in models.items()}}
    settings_text = json.dumps(
        settings | (story.settings if story else {}), indent=1, ensure_ascii=False, default=str
    )
    names, units = _file_names(request.records), next(iter(models.values())).units
    page = _template().render(
        title=", ".join(names[:_MAX_TITLES])
        + f" and {len(names) - _MAX_TITLES} more" * (len(names) > _MAX_TITLES),
        tests=_file_names(request.tests),
        result=result,
        axes=_axes_of(result),
        unit=units.measured,
        has_split=has_split,
        several=len(every) > 1,
        characteristics={
            name: describe(units, one.characteristics, len(one.model.modes))
            for name, one in result.models.items()
        },
        pictures=pictures,
        events=sorted(events, key=lambda event: event.sample)[:MAX_EVENTS],
        events_cut=len(events) >= MAX_EVENTS,
        notes=result.notes[:_MAX_NOTES],
        story=story,
        settings=settings_text[:_MAX_SETTINGS_CHARACTERS],
        made=f"rtident {version('rtident')} on {datetime.now().astimezone():%Y-%m-%d}",
        limit=_MAX_TEXT_CHARACTERS,
    )
    with user_output(outputs.page) as file:
        file.write(page.encode(errors="replace"))
    return result


def _file_names(records: Sequence[Record]) -> list[str]:
    """Each file once, though it may hold several records."""
    return [Path(name).resolve().name for name in dict.fromkeys(one.name for one in records)]


def _axes_of(result: FitResult) -> Axes | None:
    model = next(iter(result.models.values())).model
    return model.axes if isinstance(model, MultiAxisModel) else None


def _template() -> Template:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "figure": lambda value: f"{value:.4g}" if isinstance(value, int | float) else "-",
        "in_unit": labelled,
        "file_name": lambda path: Path(path).name,
    }
    return environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))


def _figures(
    result: FitResult, digests: Digests, story: RunStory | None, *, has_split: bool
) -> Iterator[tuple[str, Figure]]:
    names, axes = list(result.models), _axes_of(result)
    best_first = sorted(names, key=lambda name: result.models[name].frozen.rmse or 0)
    best = result.models[best_first[0]].model
    responses = {name: digests.response(name, result.rate_hz) for name in best_first}
    coupled = {name for name in names if axes and result.models[name].model.kind == "hysteresis"}
    yield from ResponseDrawing(responses, names, coupled, best.modes, best.units, axes).all().items()
    for sensor, digest in enumerate(digests.each):
        units = axes.units_of(sensor, axes.paired_drives[sensor]) if axes else best.units
        drawing = Drawing(
            digest, names, result.rate_hz, units, digest.detail_first_sample if has_split else None
        )
        for name, figure in drawing.all().items():
            yield f"{name}-{sensor + 1}" if axes else name, figure
    if story and story.passes:
        yield "passes", story.passes.figure(best.units.measured)


def _render(name: str, figure: Figure, outputs: Outputs) -> str:
    """Returns the picture for the page, and writes its file if one is wanted."""
    figure.savefig(image := io.BytesIO(), format="png")
    if outputs.figures:
        try:
            outputs.figures.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot use {outputs.figures}: {describe_os_error(error)}") from None
        with user_output(outputs.figures / f"{name}.{outputs.figure_format}") as file:
            figure.savefig(
                file, format=outputs.figure_format, dpi=200, metadata=_METADATA[outputs.figure_format]
            )
    return base64.b64encode(image.getvalue()).decode()
