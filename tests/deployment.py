"""Reading the Dockerfile and the Compose file."""

import re
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[1]


def instructions(keyword):
    """The arguments of each of the Dockerfile's instructions of that kind."""
    text = re.sub(r"\s*\\\n\s*", " ", (ROOT / "Dockerfile").read_text())
    return re.findall(rf"^{keyword} (.*)", text, re.MULTILINE)


def compose_services(variables):
    """The services, with `${NAME:-default}` and `${NAME:?message}` filled in as Compose does."""

    def fill(match):
        name, kind, default = match.groups()
        return variables[name] if kind == "?" else variables.get(name, default)

    text = re.sub(r"\$\{(\w+):([-?])([^}]*)\}", fill, (ROOT / "docker-compose.yml").read_text())
    return yaml.safe_load(text)["services"]
