"""The manual's examples run, its links lead somewhere, and it leaves out no key, option or name."""

import re
import shlex
import shutil
from contextlib import ExitStack

import pytest
import tomlkit
import typer

import plumbwatch
from plumbwatch.config.alarming import BUILT_IN_RULES
from plumbwatch.config.editing import EXAMPLES
from plumbwatch.config.settings import SiteFile
from plumbwatch.config.toml_file import _models_in
from plumbwatch.daemon.cli import app
from plumbwatch.daemon.opening import open_site
from plumbwatch.daemon.rehearsal import Rehearsal
from plumbwatch.daemon.web.server import create_app
from plumbwatch.processing.quantities import QUANTITIES
from support.servers import free_port
from support.shared import ROOT
from support.sites import Stored, here

PAGES = {path.name: path.read_text() for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
# These wait for a person or a signal. Other tests run them; here only their options are tried.
ENDLESS = ("demo", "simulate", "run", "learn", "password", "init")
RINGS = "".join(
    f"{ring}{number},monitored,{east},{north},{height},0\n"
    for ring, height in (("B", 102), ("T", 140))
    for number, (east, north) in enumerate([(957, 2060), (960, 2057), (963, 2060)], 1)
)


def examples(page):
    return re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", PAGES[page], re.M | re.S)


def with_example(site, text):
    document = tomlkit.parse(site.read_text())
    for key, value in tomlkit.parse(text).unwrap().items():
        document[key] = [*document.unwrap().get(key, []), *value] if isinstance(value, list) else value
    site.write_text(tomlkit.dumps(document))


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site = tmp_path / "dam/site.toml"
    here("init", "dam", "--port", f"socket://127.0.0.1:{free_port()}")
    with site.with_name("points.csv").open("a") as points:
        points.write(RINGS * (page == "towers.md"))
    with ExitStack() as stack:
        rehearsal = Rehearsal(open_site(site), 0, None)
        rehearsal.serve(stack)
        here("measure", "dam", "--count", 3)
        rehearsal.obey("move P1 6 0 0")
        here("measure", "dam", "--count", 2)
        for language, name, text in examples(page):
            if name:
                (tmp_path / name).write_text(text)
            if name == "points.csv":
                shutil.copytree(site.parent, tmp_path / "twin")
                shutil.copy(name, "twin")
                assert len(open_site(tmp_path / "twin").points) == 4
            elif language == "toml":
                with_example(site, text)
                open_site(site)
            elif language == "python":
                exec(text, {})
            for line in text.splitlines() if language == "sh" else ():
                _, *words = shlex.split(line, comments=True)
                result = here(*words, *["--help"] * (words[0] in ENDLESS))
                assert result.status == 0, f"{line}\n{result.out}{result.err}"


def tables(model, path=()):
    for name, field in model.model_fields.items():
        inner = next(_models_in(field.annotation), None)
        if inner and not name.startswith("limits_"):
            yield from tables(inner, (*path, name))
        elif not (path[-1] == "stage" and name.startswith("limits_")):
            yield ".".join(path), field.alias or name


def test_the_site_files_page_has_every_key_and_no_other():
    listed = set()
    for heading, body in re.findall(
        r"^## `\[+([\w.]+)\]+`(.*?)(?=^## |\Z)", PAGES["site-file.md"], re.M | re.S
    ):
        for cell in re.findall(r"^\| (`.*?) \|", body, re.M):
            listed |= {(heading, key) for key in re.findall(r"`(\w+)`", cell)}
    assert listed == set(tables(SiteFile))


def test_the_commands_page_has_every_option_and_no_other():
    rows = dict(re.findall(r"^\| `(\w+)[^|]*\|[^|]*\|(.*)", PAGES["commands.md"], re.M))
    listed = {name: set(re.findall(r"`(--[\w-]+)`", cell)) for name, cell in rows.items()}
    assert listed == {
        name: {one for option in command.params for one in option.opts if one.startswith("--")} - {"--json"}
        for name, command in typer.main.get_command(app).commands.items()
    }


def test_every_quantity_rule_example_route_and_public_name_is_listed(tmp_path):
    site = Stored(tmp_path)
    routes = {
        rule.rule.partition("<")[0]
        for rule in create_app(site.settings, site.store, None).url_map.iter_rules()
    }
    assert all(getattr(plumbwatch, name) for name in dir(plumbwatch))
    for page, names in {
        "alarms.md": [*QUANTITIES, *BUILT_IN_RULES],
        "towers.md": [path.name for path in (EXAMPLES / "towers").iterdir()],
        "outputs.md": routes - {"/static/"},
        "architecture.md": dir(plumbwatch),
    }.items():
        assert not [name for name in names if not re.search(rf"[` ]{name}[`(?NK]", PAGES[page])]


def test_every_link_leads_somewhere():
    for page, text in PAGES.items():
        for file, anchor in re.findall(r"\]\((?!https:)([^#)]*)#?([^)]*)\)", text):
            path = (ROOT if page == "README.md" else ROOT / "docs") / (file or page)
            assert path.exists(), (page, file)
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M) if anchor else []
            assert not anchor or anchor in [
                re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings
            ]
