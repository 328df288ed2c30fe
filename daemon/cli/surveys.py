"""The commands that work on one file, with no site."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ... import __version__
from ..tuning import defer_numpy_tools
from .arguments import Json, about, numbers, words_of
from .console import show

SurveyFile = Annotated[Path, Argument(metavar="FILE", help="gama-local XML, or Leica GSI.")]
Sigmas = Annotated[
    str, Option(metavar="CC,CC,MM", help="For GSI: of a mean direction, zenith angle and distance.")
]
Curvature = Annotated[bool, Option("--curvature", help="For GSI: reduce for curvature and refraction.")]


def adjust(
    file: SurveyFile,
    reject: Annotated[bool, Option("--reject", help="Remove outliers, one at a time.")] = False,
    robust: Annotated[bool, Option("--robust", help="Give outliers less weight.")] = False,
    reweight: Annotated[
        bool, Option("--reweight", help="Weigh each kind of observation by its actual scatter.")
    ] = False,
    scale: Annotated[bool, Option("--scale", help="Solve a distance scale for each set-up.")] = False,
    refraction: Annotated[
        bool, Option("--refraction", help="Solve a refraction coefficient for each set-up.")
    ] = False,
    relative: Annotated[
        bool, Option("--relative", help="Add the relative ellipses of observed pairs.")
    ] = False,
    weighted_mean: Annotated[
        bool, Option("--weighted-mean", help="Show Shekhovtsov's weighted mean beside least squares.")
    ] = False,
    sigmas: Sigmas = "5,10,1",
    curvature: Curvature = False,
    as_json: Json = False,
) -> None:
    """Adjust a survey network by least squares."""
    import hashlib

    defer_numpy_tools()
    from ...drivers.files.surveys import read_survey
    from ...processing.network import adjustment, report
    from ...processing.network.model import REFRACTION, SCALE
    from .readable_surveys import print_adjustment

    survey = read_survey(file, numbers("--sigmas", sigmas, 3), curvature=curvature)
    for component in [SCALE] * scale + [REFRACTION] * refraction:
        survey = survey.with_setup_unknown(component)
    with about(file):
        adjusted = adjustment.adjust(survey, reject=reject, robust=robust, reweight=reweight)
    digest = hashlib.sha256(file.read_bytes()).hexdigest()
    result: dict = {"input": file.name, "input_sha256": digest, "computed_by": f"Plumbwatch {__version__}"}
    result |= report.adjustment_report(adjusted, relative=relative)
    if weighted_mean:
        from ...processing.accuracy.weighted_mean import weighted_mean_entries

        result["weighted_mean"] = weighted_mean_entries(adjusted)
    show(result, as_json, print_adjustment)


def compare(
    first: SurveyFile,
    second: SurveyFile,
    references: Annotated[
        list[str] | None, Option(metavar="A,B,...", help="The marks that may hold the datum; by default any.")
    ] = None,
    joint: Annotated[
        bool, Option("--joint", help="Take the stable marks as identical, as one joint adjustment does.")
    ] = False,
    confidence: Annotated[float, Option(min=0.5, max=0.999999, metavar="P", help="Of the tests.")] = 0.95,
    sigmas: Sigmas = "5,10,1",
    curvature: Curvature = False,
    as_json: Json = False,
) -> None:
    """Find what moved between two surveys of one network."""
    from ...drivers.files.surveys import read_survey
    from ...processing.deformation import comparison
    from .readable_surveys import print_comparison

    before, after = [
        read_survey(path, numbers("--sigmas", sigmas, 3), curvature=curvature) for path in (first, second)
    ]
    names = words_of(references)
    show(
        comparison.compare(before, after, names or None, joint=joint, confidence=confidence),
        as_json,
        print_comparison,
    )
