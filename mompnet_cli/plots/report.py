"""The report of `reproduce`: one page that needs no other file."""

import base64
from dataclasses import dataclass
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from mompnet_cli.evaluation.claims import Claim
from mompnet_cli.storage.records import Place


@dataclass(frozen=True)
class Report:
    claims: list[Claim]
    beyond: list[tuple[str, str]]
    origin: str  # of the paths
    place: Place
    draws: int
    settings: str
    versions: dict[str, str]

    def html(self, figures: Path) -> str:
        def embedded(name: str) -> str:
            return (
                "data:image/png;base64,"
                + base64.b64encode((figures / f"{name}.png").read_bytes()).decode()
            )

        templates = Environment(
            loader=PackageLoader("mompnet_cli.plots", "."),
            autoescape=True,
            undefined=StrictUndefined,
        )
        return templates.get_template("report.html").render(report=self, embedded=embedded)

    def markdown(self) -> str:
        """The two tables alone."""
        lines = ["| Claim | Measured | Rule | Verdict |", "|---|---|---|---|"]
        lines += [
            f"| {c.paper} | {c.measured} | {c.rule} | "
            + f"**{c.verdict}.** {c.remark}".strip()
            + " |"
            for c in self.claims
        ]
        lines += ["", "| Beyond the paper | Measured |", "|---|---|"]
        return "\n".join([*lines, *(f"| {name} | {value} |" for name, value in self.beyond), ""])
