"""How `clear` and `get` show a clearing: as tables, as JSON, and in files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flexclear.faults import Fault, InvalidInputError
from flexclear_cli.outputs import (
    Target,
    check_targets,
    output_flag,
    until_reader_leaves,
    write_all,
)

if TYPE_CHECKING:
    from flexclear.v1.clearing_pb2 import Clearing
    from flexclear.v1.request_pb2 import ClearRequest

NOT_SECURE = 1
_ROWS = 12
_HORIZON_ROWS = 24


@dataclass(frozen=True)
class Showing:
    json: Annotated[
        bool, output_flag("--json", None, "Print the whole clearing in JSON, and no tables.")
    ] = False
    everything: Annotated[
        bool, output_flag("--all", None, "Every row, payment and gain, of every period.")
    ] = False
    period: Annotated[
        int | None, output_flag("--period", "N", "The period to show in detail (default 0).")
    ] = None
    tables: Annotated[
        Path | None, output_flag("--tables", "PATH", "Write a workbook (.xlsx) or a folder of CSV.")
    ] = None
    report: Annotated[
        Path | None, output_flag("--report", "FILE", "Write a report (.html) that works offline.")
    ] = None

    def check(self, *sources: Path | None) -> None:
        if self.json and (self.everything or self.period is not None):
            cause = "prints the whole clearing, so --all and --period do not apply"
            raise InvalidInputError([Fault("--json", cause)])
        tables = Target("--tables", self.tables, (".xlsx", ""))
        check_targets([tables, Target("--report", self.report, (".html", ".htm"))], sources)

    def check_period(self, request: "ClearRequest") -> None:
        last = (request.case.periods or 1) - 1
        if not 0 <= (self.period or 0) <= last:
            raise InvalidInputError([Fault("--period", f"is {self.period}, not 0 to {last}")])

    def show(
        self, request: "ClearRequest", clearing: "Clearing", notes: Sequence[str] = ()
    ) -> None:
        """Ends the command with the clearing's exit status. `notes` are the import's."""
        from google.protobuf.json_format import MessageToJson

        from flexclear._explain.words import is_secure

        def write_tables(path: Path) -> None:
            from flexclear import tables

            tables.write_tables(clearing, path)

        def write_report(path: Path) -> None:
            from flexclear_cli.report.clearing_page import clearing_page

            path.write_text(clearing_page(request, clearing, self.period or 0, notes), "utf-8")

        with until_reader_leaves():
            if self.json:
                typer.echo(MessageToJson(clearing, preserving_proto_field_name=True))
            else:
                self.print_tables(request, clearing)
        write_all((self.tables, write_tables), (self.report, write_report))
        raise typer.Exit(0 if is_secure(clearing) else NOT_SECURE)

    def print_tables(self, request: "ClearRequest", clearing: "Clearing") -> None:
        from flexclear._explain.findings import findings
        from flexclear._explain.words import is_secure, verdict
        from flexclear_cli.report import details, summary
        from flexclear_cli.terminal import console, plain, print_facts, print_listing

        out, full, periods = console(), self.everything, clearing.periods[:]
        color = "green" if is_secure(clearing) else "red"
        out.print(plain(verdict(clearing), f"bold {color}"))
        for warning in clearing.warnings:
            out.print(plain(f"Warning: {warning}", "yellow"))
        print_facts(out, [*findings(request, clearing), *summary.facts(clearing)])
        for listing in summary.horizon_listings(request.case, clearing):
            print_listing(out, listing, None if full else _HORIZON_ROWS)
        if not full or self.period is not None:
            periods = periods[self.period or 0 :][:1]
        for period in periods:
            if len(clearing.periods) > 1:
                start = period.policy.start_time
                when = f", {start.ToDatetime():%Y-%m-%d %H:%M} UTC" if start.ByteSize() else ""
                out.print()
                out.rule(f"Period {period.index}{when}", align="left")
            for listing in details.period_listings(request.case, period, full=full):
                print_listing(out, listing, None if full else _ROWS)
        if periods and not full:
            others = ", and --period N another period" if len(clearing.periods) > 1 else ""
            out.print(f"\n--all shows every row, payment and gain{others}.", style="dim")
