import re
import shlex

import pytest

from destination_ingress import cli
from scripts.generate import REFERENCE, ROOT, with_reference

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose(page):
    return re.sub(r"(?s)```.*?```", "", page.read_text())


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def links(page):
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose(page)):
        yield (page.parent / path).resolve() if path else page, anchor


def test_the_reference_is_current():
    assert REFERENCE.read_text() == with_reference(REFERENCE.read_text()), "Run `make generate`."


@each_page
def test_every_link_leads_to_a_file_and_a_heading(page):
    broken = [
        f"{target.name}#{anchor}"
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_every_page_is_listed_in_the_readme_or_for_contributors():
    indexes = [ROOT / "README.md", ROOT / "CONTRIBUTING.md"]
    listed = {target for index in indexes for target, _ in links(index)}
    assert set(PAGES) - listed - set(indexes) == set()


@each_page
def test_the_commands_that_are_shown_have_flags_that_exist(page):
    scripts = "".join(re.findall(r"(?s)```sh\n(.*?)```", page.read_text())).replace("\\\n", "")
    for command in re.findall(r"(?m)(?:^|\|) *destination-ingress ([^|<>&\n]*)", scripts):
        cli.parser().parse_args(shlex.split(command, comments=True))
