"""Measure every figure of the manual but the globe's and the GPU's, a study to a process."""

import subprocess
import sys
import time

ACCURACY = "dependence", "paths", "beyond", "dynamics", "forecasts", "decisions", "attribution"
STUDIES = (*ACCURACY, "study", "daily", "heatwaves", "regional", "scale")

if __name__ == "__main__":
    for study in sys.argv[1:] or STUDIES:
        start = time.monotonic()
        subprocess.run([sys.executable, "-m", f"benchmarks.{study}"], check=True)
        print(f"# {study} took {(time.monotonic() - start) / 60:.1f} minutes", flush=True)
