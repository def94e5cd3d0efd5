"""Writes each generated page into the folder that is named."""

import sys
from pathlib import Path

from docs.generate.commands import commands
from docs.generate.declarations import messages, metrics, suite_cases
from docs.generate.keys import file_keys, scenario_keys

PAGES = {
    "commands.md": commands,
    "file-keys.md": file_keys,
    "messages.md": messages,
    "metrics.md": metrics,
    "scenario-keys.md": scenario_keys,
    "suite-cases.md": suite_cases,
}
NOTICE = "<!-- Generated from the source by `make reference`. Do not edit. -->"

for name, blocks in PAGES.items():
    text = "\n\n".join(block.strip() for block in (NOTICE, *blocks()) if block)
    (Path(sys.argv[1]) / name).write_text(text + "\n", encoding="utf-8")
