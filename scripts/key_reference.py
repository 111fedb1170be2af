"""Write the manual's page of keys from their definitions, which also feed `--help`.

python scripts/key_reference.py
"""

from itertools import groupby
from pathlib import Path

from mompnet_cli.common.keys import Key, describe_keys
from mompnet_cli.config.schema import Config, presets

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference" / "keys.md"
INTRODUCTION = """# Keys

<!-- Written by scripts/key_reference.py. Change the keys' definitions, and run that again. -->

Give a key after any command, as in `mompnet generate snr_db=15`. `mompnet COMMAND --help` lists
those that the command reads, and `--cfg job` prints the values that it would use.
"""


def _like_the_bs(own: list[Key], keys: list[Key]) -> str:
    defaults = {key.name: key.default for key in keys}
    others = [key for key in own if key.default != defaults[key.name.replace(".ms.", ".bs.")]]
    listed = " and ".join(f"`{key.name}={key.default}`" for key in others)
    return (
        f"Each MS has the same keys as `impairments.bs`, with the same defaults but for {listed}."
    )


def page() -> str:
    lines = [INTRODUCTION]
    keys = [*presets(), *describe_keys(Config())]
    for group, members in groupby(keys, lambda key: key.name.rpartition(".")[0]):
        own = list(members)
        lines += [f"## {f'`{group}`' if group else 'General'}", ""]
        if group == "impairments.ms":
            lines += [_like_the_bs(own, keys), ""]
            continue
        lines += ["| Key | Default | Meaning |", "|---|---|---|"]
        for name, default, meaning, _ in own:
            shown = default if " " in default else f"`{default}`"
            lines.append(f"| `{name}` | {shown} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page())
