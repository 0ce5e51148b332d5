"""The files that a run leaves."""

from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

import pandapower as pp

from .._report.answers import Answer
from .._report.page import write_report
from .._results.result import MarketResult
from .._risk.assessment import RiskAssessment
from .._studies.part_files import CLEARED
from .._studies.realtime.record import RealTime
from .._studies.study import Study
from .._types import Net
from .console import warnings_told
from .folder import OutputFolder
from .output_tables import NAMES, Tables, later_tables, result_tables, study_tables
from .spreadsheets import WORKBOOK, write_csv_files, write_workbook

_NET, _REPORT = "net.json", "report.html"


class Outputs:
    """Made before the clearing, so that a folder which will not do is refused at once."""

    def __init__(
        self,
        path: Path,
        table_format: str = "csv",
        inputs: Sequence[Path] = (),
        names: Iterable[str] = NAMES,
        with_net: bool = False,
    ) -> None:
        self._folder = OutputFolder(path, inputs)
        is_csv = table_format == "csv"
        self._write_tables = write_csv_files if is_csv else write_workbook
        tables = [f"{name}.csv" for name in names] if is_csv else [WORKBOOK]
        self._folder.check([*tables, _REPORT] + [_NET] * (with_net or names is NAMES))

    def write_result(
        self,
        net: Net,
        result: MarketResult,
        risk: RiskAssessment | None = None,
        realtime: RealTime | None = None,
    ) -> str:
        with self._folder.replacing() as stage:
            self._write_tables(chain(result_tables(result), later_tables(risk, realtime)), stage)
            pp.to_json(net, str(stage / _NET))
            write_report(realtime or result, stage / _REPORT, risk=risk, warnings=warnings_told)
        return f"Wrote the tables, {_NET} and {_REPORT} to {self._folder.path}"

    def write_answer(self, answer: Answer, tables: Tables, net: Net | None = None) -> str:
        """Write the tables and the report of a command that asks more than one clearing."""
        with self._folder.replacing() as stage:
            self._write_tables(tables, stage)
            if net is not None:
                pp.to_json(net, str(stage / _NET))
            write_report(answer, stage / _REPORT, warnings=warnings_told)
        files = _REPORT if net is None else f"{_REPORT} and the upgraded {_NET}"
        return f"Wrote the tables{' and' if net is None else ','} {files} to {self._folder.path}"

    def write_study(self, study: Study) -> str:
        has_results = (study.summary["status"] == CLEARED).any()
        with self._folder.replacing() as stage:
            self._write_tables(study_tables(study), stage)
            if has_results:
                write_report(study, stage / _REPORT, warnings=warnings_told)
        return f"Wrote the tables{f' and {_REPORT}' * bool(has_results)} to {self._folder.path}"
