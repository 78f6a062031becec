"""`idnc doctor`."""

import dataclasses
import textwrap

import typer

from idnc_net.api.options import SurveyOptions
from idnc_net.cli.options import Json, NetworkOptions
from idnc_net.cli.output import log, wording
from idnc_net.cli.runtime.running import run


def command(*, options: SurveyOptions, as_json: Json = False, network: NetworkOptions) -> None:
    """Find out why nothing arrives, and say what to change.

    Checks this host, then each direction of the path to every sender and receiver that is running.
    It measures most from the sending host, with `idnc receive` running on the others.
    """
    from idnc_net.api.diagnosis.doctor import doctor_with

    options = dataclasses.replace(options, network=network.build())
    log.info("checking this host and probing the group; this takes a few seconds")
    diagnosis = run(doctor_with(options), verbose=network.verbose)
    problems = sum(finding.level == "problem" for finding in diagnosis.findings)
    if as_json:
        log.print_json(dataclasses.asdict(diagnosis))
    else:
        for finding in diagnosis.findings:
            log.print_result(f"{finding.level:8} {finding.check:10} {finding.message}")
            if finding.advice:
                log.print_result(textwrap.indent(finding.advice, " " * 20))
        if diagnosis.ok:
            log.print_result(
                f"The path to {wording.count(len(diagnosis.peers), 'peer')} works both ways."
            )
        else:
            log.print_result(f"Found {wording.count(problems, 'problem')}.")
    if not diagnosis.ok:
        raise typer.Exit(1)
