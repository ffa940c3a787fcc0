"""Wall time from starting Python to its exit, with the compiled kernel in its cache."""

import json
import subprocess
import sys
import tempfile
import time
from statistics import median

import gymnasium as gym
from measure import option_parser, print_header, print_row

import sddpgym as sg

TRAIN = "import gymnasium, sddpgym; sddpgym.SDDP().train(gymnasium.make({!r}), iterations=1)"
COMMANDS = {
    "Python alone": ["-c", "pass"],
    "`import sddpgym`": ["-c", "import sddpgym"],
    "`sddpgym --help`": ["-m", "sddpgym", "--help"],
    "`sddpgym compare --help`": ["-m", "sddpgym", "compare", "--help"],
    "One iteration of SDDP on inventory": ["-c", TRAIN.format("sddpgym/Inventory-v0")],
    "`sddpgym decide`, for one request": ["-m", "sddpgym", "decide", "hydro.policy"],
}
REQUEST = json.dumps({"stage": 3, "state": [900, 200, 400, 150], "observed": [900, 200, 400, 350]})


def seconds(arguments: list[str], folder: str) -> float:
    start = time.perf_counter()
    command = [sys.executable, *arguments]
    subprocess.run(command, input=REQUEST.encode(), cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    repeats = 1 if option_parser(__doc__).parse_args().quick else 9
    print_header("What runs", "Median", "Slowest")
    with tempfile.TemporaryDirectory() as folder:
        policy = sg.SDDP().train(gym.make("sddpgym/Hydrothermal-v0"), iterations=100)
        policy.save(f"{folder}/hydro.policy")
        for name, arguments in COMMANDS.items():
            seconds(arguments, folder)  # Fills the caches.
            times = [seconds(arguments, folder) for _ in range(repeats)]
            print_row(name, f"{median(times):.2f} s", f"{max(times):.2f} s")


if __name__ == "__main__":
    main()
