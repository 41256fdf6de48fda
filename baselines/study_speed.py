"""What the machinery around the learners costs: parallel jobs, exact scoring and the report."""

import json
import tempfile
from pathlib import Path

from timing import Row, hdmap_gym, show


def two_jobs_against_one(what: str, folder: Path, *flags: str) -> Row:
    study = ("benchmark", "--algo=dqn", "--algo=ppo", *flags)
    two, one = (hdmap_gym(*study, f"--jobs={n}", f"--out={folder}/{n}")[0] for n in (2, 1))
    return Row(f"two jobs against one, {what}", f"{one / two:.2f}x", "1.7x", one > 1.7 * two)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        suite = two_jobs_against_one(
            "the suite's 14 runs", folder / "suite", "--problem=standard-v0", "--seeds=1"
        )
        few = two_jobs_against_one("4 runs", folder / "few", "--problem=lh", "--seeds=2")
        results = [json.loads(path.read_text()) for path in folder.glob("*/1/**/result.json")]
        share = max(result["scoring_seconds"] / result["seconds"] for result in results)

        many = (
            "--algo=psrl",
            "--algo=diffq",
            "--problem=standard-v0",
            "--seeds=72",
            "--steps=1000",
        )
        hdmap_gym("benchmark", *many, f"--out={folder}/many")
        report = hdmap_gym("report", folder / "many")[0]
    show(
        [
            suite,
            few,
            Row("exact scoring's share of a run, at most", f"{share:.1%}", "2%", share < 0.02),
            Row("a report on 1,008 runs", f"{report:.1f} s", "30 s", report < 30),
        ]
    )


if __name__ == "__main__":
    main()
