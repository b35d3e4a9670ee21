"""Installs the client alone into a new environment, and runs the example controller from it.

`python -m tools.check_client [SOURCE]` needs a package index. SOURCE is anything that pip takes,
such as a wheel or a git URL, and by default the folder client/.
"""

import os
import socket
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
_MOST_MEGABYTES = 150
# What the client leaves out, and the remedy that its error must name.
_ABSENT = {
    "import flexclear.formats": "flexclear-client[analysis]",
    "import flexclear.studies": "flexclear-client[analysis]",
    "import flexclear.tables": "flexclear-client[analysis]",
    "import flexclear.uncertainty": "flexclear-client[analysis]",
    "from flexclear import Market": "flexclear-client[analysis]",
    "import flexclear; flexclear.local().__enter__()": "pip install .",
}


def main(source: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        venv.create(folder, symlinks=True)
        python = str(folder / "bin" / "python")
        install = [sys.executable, "-m", "pip", "--python", python, "install", "-q", source]
        # Without the variable, pip would take packages on the path as already installed.
        subprocess.run(install, check=True, env=os.environ | {"PYTHONPATH": ""})
        files = [path for path in (folder / "lib").rglob("*") if path.is_file()]
        megabytes = sum(path.stat().st_size for path in files) / 1e6
        packages = sum(path.name == "METADATA" for path in files)
        print(f"The client alone: {packages} packages, {megabytes:.0f} MB.")
        problems = [f"it is over {_MOST_MEGABYTES} MB"] * (megabytes > _MOST_MEGABYTES)
        for code, remedy in _ABSENT.items():
            error = subprocess.run(
                [python, "-I", "-c", code], capture_output=True, text=True
            ).stderr
            if remedy not in error.strip().rpartition("\n")[2]:
                problems.append(f"{code!r} does not say what to install: {error[-200:]}")
        set_points = _run_examples(python, folder)
        if len(set_points) != 3 or not all("G1=" in line for line in set_points):
            problems.append(f"the controller printed {set_points}")
    sys.exit("\n".join(problems) or None)


def _run_examples(python: str, folder: Path) -> list[str]:
    """The controller's output, after the EMS has cleared a market on a server of the full kind."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def example(name: str, *arguments: str) -> list[str]:
        command = [python, "-I", str(ROOT / "examples" / name), "--server", address, *arguments]
        return subprocess.check_output(command, text=True, timeout=120).splitlines()

    serve = [sys.executable, "-c", "import flexclear_cli; flexclear_cli.main()", "serve"]
    settings = ["--listen", address, "--workers", "1", "--store", f"sqlite:///{folder}/store.db"]
    with subprocess.Popen([*serve, *settings]) as server:
        try:
            example("ems.py", "--rounds", "1")  # It tries again until the server has started.
            return example("controller.py", "--rounds", "3", "--cycle-seconds", "0")
        finally:
            server.terminate()


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else str(ROOT / "client"))
