"""SleepECG, in an environment of its own."""

import subprocess
import sys
from argparse import ArgumentParser
from pathlib import Path

CHILDREN = Path(__file__).parent / "children"
# Its models do not load with Keras 3.16. Torch is the backend that its `full` extra asks for.
REQUIREMENTS = ("sleepecg[full]==0.6.0", "keras==3.15.0", "torch==2.13.0")
_DEFAULT_FOLDER = Path.home() / ".cache" / "hypnobeat-benchmarks" / "sleepecg-env"


def add_environment_option(parser: ArgumentParser) -> None:
    explanation = "SleepECG's virtual environment; made if missing (default: %(default)s)"
    parser.add_argument("--sleepecg-env", type=Path, default=_DEFAULT_FOLDER, help=explanation)


def prepare_sleepecg(folder: Path) -> list[str]:
    """Install SleepECG in `folder` unless it is there, and return the command that runs it."""
    python, receipt = folder.absolute() / "bin" / "python", folder / "requirements.txt"
    wanted = "\n".join(REQUIREMENTS)
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    if not receipt.exists() or receipt.read_text() != wanted:
        print(f"Installing SleepECG in {folder}", file=sys.stderr)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *REQUIREMENTS], check=True)
        receipt.write_text(wanted)
    return [str(python), "-I", str(CHILDREN / "run_sleepecg.py")]
