"""Reading and checking the audit log."""

import sys
from collections.abc import Iterable
from datetime import datetime
from typing import Any

import click

import keystead
from keystead_cli._command_classes import command
from keystead_cli._connection import client, connect
from keystead_cli._options import json_option, past
from keystead_cli._reports import cell, count, print_json, print_row
from keystead_cli._terminal import note

Records = Iterable[dict[str, Any]]

_HEADINGS = ("TIME", "OUTCOME", "IDENTITY", "ACTION", "RESOURCE", "SOURCE", "REASON")


def _repeats(record: dict[str, Any]) -> str:
    times = "once" if record["repeats"] == 1 else f"{record['repeats']} times"
    varied = ", ".join(record.get("varied", ()))
    text = f"{times} more, from {record.get('first')} to {record.get('last')}"
    return f"{text}, differing in {varied}" if varied else text


def _print_rows(records: Records, follow: bool) -> None:
    widths: list[int] = []  # they grow, as a log is too long to measure first
    for record in records:
        record = {**record, "outcome": "allowed" if record.get("allowed") else "denied"}
        if "repeats" in record:
            record["reason"] = f"{_repeats(record)}: {record.get('reason')}"
        cells = [cell(record.get(heading.lower())) for heading in _HEADINGS]
        first = not widths
        widths = widths or [0, 7, 10, 15, 16, 6, 0]
        widths = [max(width, min(len(text), 40)) for width, text in zip(widths, cells, strict=True)]
        if first:
            print_row(_HEADINGS, widths, heading=True)
        print_row(cells, widths, state=1)
        if follow:
            sys.stdout.flush()
    if not widths:
        note("no record matches")


def _print_lines(records: Records) -> None:
    for record in records:
        print_json(record, indent=None)
        sys.stdout.flush()


def _print_list(records: Records) -> None:
    import json

    opening = "["
    for record in records:
        sys.stdout.write(f"{opening}\n  {json.dumps(record)}")
        opening = ","
    print("[]" if opening == "[" else "\n]")


@command(
    "show",
    """
    keystead audit show --key orders --since 24h
    keystead audit show --outcome denied --follow --json
    """,
)
@click.option("--identity", metavar="NAME", help="Only this caller's records.")
@click.option("--key", metavar="NAME", help="Only records about this key.")
@click.option(
    "--outcome", type=click.Choice(["allowed", "denied"]), help="Only records with this outcome."
)
@click.option(
    "--since",
    type=past,
    metavar="TIME",
    help="The earliest time, as 2030-01-31T09:00Z, or 2h for two hours ago.",
)
@click.option("--until", type=past, metavar="TIME", help="The latest time, written as for --since.")
@click.option("--follow", is_flag=True, help="Wait for more. Needs a daemon.")
@click.option(
    "--json", "as_json", is_flag=True, help="A JSON list; with --follow, an object on each line."
)
def show(
    identity: str | None,
    key: str | None,
    outcome: str | None,
    since: datetime | None,
    until: datetime | None,
    follow: bool,
    as_json: bool,
) -> None:
    """Print audit records, oldest first."""
    if since and until and since > until:
        raise click.UsageError("--since is later than --until; swap them")
    allowed = None if outcome is None else outcome == "allowed"
    # Following without a daemon would hold the store, so that nothing could happen.
    with connect() if follow else client() as ks:
        records = ks.audit(
            identity=identity, key=key, allowed=allowed, since=since, until=until, follow=follow
        )
        if not as_json:
            _print_rows(records, follow)
        elif follow:
            _print_lines(records)
        else:
            _print_list(records)


@command("verify", "keystead audit verify")
@json_option
def verify(as_json: bool) -> None:
    """Check that no record was edited, removed or reordered.

    If one was, the command names the first, and the exit status is 1.
    """
    with client() as ks:
        result = ks.verify_audit()
    if as_json:
        print_json(result)
    else:
        for remark in result.notes:
            note(remark)
    if result.problem:
        raise keystead.Error(f"the audit log is not sound: {result.problem}")
    if not as_json:
        records, writers = count(result.records, "record"), count(result.writers, "writer")
        print(f"The audit log is sound: {records} by {writers}.")
