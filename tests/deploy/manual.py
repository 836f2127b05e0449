"""The commands of the manual's guides, and what they take for granted."""

import re
import subprocess

from support import needs
from support.processes import CHECKOUT

DEPLOY = CHECKOUT / "deploy"


def blocks(heading, page="deploying"):
    """The shell blocks under that heading, up to the next."""
    sections = re.split(r"^#+ (.+)\n", (CHECKOUT / f"docs/guides/{page}.md").read_text(), flags=re.MULTILINE)
    return re.findall(r"^```sh\n(.*?)^```", sections[sections.index(heading) + 1], re.MULTILINE | re.DOTALL)


def runbook(heading):
    return blocks(heading, "runbook")


def make_certificate(folder, address="127.0.0.1"):
    """cert.pem and key.pem."""
    needs.program("openssl")
    command = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=xorcast -keyout key.pem -out cert.pem"
    names = "-addext", f"subjectAltName=IP:{address}"
    subprocess.run([*command.split(), *names], cwd=folder, check=True, capture_output=True)
