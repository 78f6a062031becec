"""docs/reference.md is what the commands say, and their help is written in whole sentences."""

import re

import pytest

from idnc_net.cli.catalog import COMMANDS
from idnc_net.cli.loader import load, options_of
from tools.reference import PAGE, page


def test_the_page_is_up_to_date():
    assert PAGE.read_text() == page(), "run: python -m tools.reference"


@pytest.mark.parametrize("name", COMMANDS)
def test_the_page_leads_from_a_command_to_each_of_its_options_once(name):
    sections = dict(re.findall(r"^## (.*)\n((?:(?!#).*\n)*)", PAGE.read_text().lower(), re.M))
    own, _, shared = sections[name].partition("it also takes")
    tables = own + "".join(sections[title] for title in re.findall(r"all \[(.*?)\]", shared))
    found = re.findall(r"^\| `--([\w-]+)", tables, re.M) + re.findall(r"`--([\w-]+)`", shared)
    assert sorted(found) == sorted(options_of(load(name)))


@pytest.mark.parametrize("name", COMMANDS)
def test_every_help_is_a_sentence(name):
    for parameter in load(name).params:
        assert re.fullmatch(r"[A-Z].*\.( \[default: .*\])?", parameter.help), parameter.name
