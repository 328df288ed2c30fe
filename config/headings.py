"""The columns that users' tables may have, and the headings by which they are known."""

import re

from .cells import ANGLE_UNITS, LENGTH_UNITS, PACKED, PRESSURE_UNITS

# The first column that a table expects wins a heading that several could claim.
HEADINGS = {
    "id": "id|point|point id|point name|point no|point number|pt|pt id|ptid|pid|name|target|target id|"
    "prism|mark|no|nr|punkt|punktnummer|точка|номер|имя",
    "east": "east|easting|e|eastings|rechtswert|rechts|ost|восток",
    "north": "north|northing|n|northings|hochwert|hoch|nord|север",
    "height": "height|h|z|z coord|z coordinate|elevation|elev|el|level|rl|ortho height|orthometric height|"
    "höhe|hoehe|высота|отметка",
    "x": "x|х|x coord|x coordinate",
    "y": "y|у|y coord|y coordinate",
    "z": "z|z coord|z coordinate",
    "role": "role|type|kind|point type|роль",
    "constant": "constant|prism constant|prism const|const|additive constant|constant mm|pc",
    "target": "target|target type|reflector",
    "section": "section|tier|ring|сечение",
    "time": "time|timestamp|datetime|date time|date and time|epoch time|zeit|время",
    "date": "date|day|datum|дата",
    "station": "station|station id|stn|setup|instrument|from|станция",
    "direction": "direction|hz|ha|horizontal angle|hz angle|bearing|azimuth|horizontal",
    "zenith": "zenith|v|va|za|zenith angle|vertical angle|v angle|vertical",
    "distance": "distance|slope distance|slope dist|slope|sd|dist",
    "instrument_height": "instrument height|instrument ht|instr height|inst ht|hi|ih",
    "target_height": "target height|target ht|reflector height|prism height|prism ht|rod height|ht|hr|th",
    "temperature": "temperature|temp|air temperature",
    "pressure": "pressure|air pressure",
    "humidity": "humidity|rh|relative humidity",
    "from": "from|backsight|back|start",
    "to": "to|foresight|fore|end",
    "rise": "rise|dh|height difference|delta h",
    "sigma": "sigma|sd|stdev|std dev|accuracy",
    "sx": "sx|sigma x|sd x|mx",
    "sy": "sy|sigma y|sd y|my",
    "sz": "sz|sigma z|sd z|mz",
    **{f"c{pair}": f"c{pair}|q{pair}|cov {pair}" for pair in ("xx", "xy", "xz", "yy", "yz", "zz")},
    "observation": "observation|kind|type|method",
    "value": "value|reading",
    "value2": "value2|second value|face 2|face ii",
    "plumb": "plumb|plumb line|reference line",
    "corner": "corner|leg|face",
    "tower": "tower|shaft|chimney",
    "row": "row|pixel row",
    "bearing": "bearing|azimuth",
    "epoch": "epoch|survey",
    "series": "series|group|observer",
    "gradient": "gradient|temperature gradient",
    "remark": "remark|remarks|comment|comments|note|notes|description|code",
}

_ALIASES = {
    "metre": "m", "metres": "m", "meter": "m", "meters": "m", "м": "m", "мм": "mm", "feet": "ft",
    "us ft": "usft", "ftus": "usft", "°": "deg", "degree": "deg", "degrees": "deg", "g": "gon",
    "grad": "gon", "d m s": PACKED, "°c": "c", "degc": "c", "deg c": "c", "°f": "f", "mbar": "hpa",
    "percent": "%", "mm²": "mm2", "m²": "m2", "gmt": "utc", "mb": "hpa", "mm hg": "mmhg", "in hg": "inhg",
    "torr": "mmhg",
}  # fmt: skip
_UNITS = {*LENGTH_UNITS, *ANGLE_UNITS, *PRESSURE_UNITS, PACKED, "c", "f", "%", "mm2", "m2", "utc"}
_BRACKETED = re.compile(r"(.*?)\s*[\[(]\s*(.*?)\s*[\])]")


def units_in(cells: list[str]) -> list[str] | None:
    """Each cell's unit, or "" for none, if the line holds nothing else."""
    words = (cell.strip("[]() -").casefold() for cell in cells)
    units = [_ALIASES.get(word, word) for word in words]
    return units if _UNITS.issuperset(filter(None, units)) else None


def recognised(heading: str, columns: tuple[str, ...]) -> tuple[str, str | None] | None:
    """The column that a heading names, and the unit that it gives."""
    words = " ".join(re.sub(r"[_.\-/#,:]", " ", heading[:80].casefold()).split())
    readings: list[tuple[str, str | None]] = []
    stem, _, last = words.rpartition(" ")
    if match := _BRACKETED.fullmatch(words):
        readings.append((match[1], _ALIASES.get(match[2], match[2]) or None))
    elif _ALIASES.get(last, last) in _UNITS:
        readings.append((stem, _ALIASES.get(last, last)))
    for stem, unit in [*readings, (words, None)]:
        named = [one for one in columns if stem == one.replace("_", " ")]
        for column in named or columns:
            if named or stem.replace(" ", "") in HEADINGS[column].replace(" ", "").split("|"):
                return column, unit
    return None
