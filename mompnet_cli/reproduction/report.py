"""The report of `reproduce`: one page that needs no other file."""

import base64
from dataclasses import dataclass
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from mompnet_cli.physics.links import Place
from mompnet_cli.reproduction.claims import Claim


@dataclass(frozen=True)
class Report:
    claims: list[Claim]
    headlines: list[str]
    steps: list[tuple[str, ...]]
    beyond: list[tuple[str, str]]
    origin: str  # of the paths
    place: Place
    draws: int
    settings: str
    versions: dict[str, str]

    def html(self, figures: Path) -> str:
        def embedded(name: str) -> str:
            image = base64.b64encode((figures / f"{name}.png").read_bytes()).decode()
            return f"data:image/png;base64,{image}"

        loader = PackageLoader("mompnet_cli.reproduction", ".")
        templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
        templates.filters["plain"] = lambda text: text.replace("`", "")
        return templates.get_template("report.html").render(report=self, embedded=embedded)

    def markdown(self) -> str:
        """The findings and the tables alone."""
        lines = [*(f"- {line}" for line in self.headlines), ""]
        lines += ["| Claim | The paper | Ours | Verdict |", "|---|---|---|---|"]
        lines += [f"| {c.title} | {c.theirs} | {c.ours} | **{c.verdict}** |" for c in self.claims]
        lines += ["", "| At 5 dB | Mean NMSE | Pooled NMSE | Line-of-sight error, median |"]
        lines += ["|---|---|---|---|", *(f"| {' | '.join(row)} |" for row in self.steps)]
        lines += ["", "| Beyond the paper | Measured |", "|---|---|"]
        lines += [*(f"| {name} | {value} |" for name, value in self.beyond), ""]
        lines += [
            f"- **{c.title}.** {c.measured}. Rule: {c.rule}. {c.remark}".strip()
            for c in self.claims
        ]
        return "\n".join([*lines, ""])
