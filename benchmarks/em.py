"""EM against Newton on the 14,143 simulated policies, with varying dispersion. Whole processes."""

import json

import yaml

from benchmarks.harness import ROOT, fit_command, median_timings, print_table

DEMO = yaml.safe_load((ROOT / "configs" / "simulated_motor.yaml").read_text())
DEMO["data"] = str(ROOT / "sample_data" / "simulated_motor.csv")


def main() -> None:
    rows = []
    for family in ("nbi", "pig", "piga", "pln"):
        commands = {method: fit_command(method, DEMO, family=family, method=method) for method in ("em", "mle")}
        em, newton = median_timings(commands, 3).values()
        (by_em,), (by_newton,) = json.loads(em.output), json.loads(newton.output)
        gap = abs(by_em["log_likelihood"] - by_newton["log_likelihood"])
        rows.append(
            [family, f"{em.seconds:.2f}", by_em["iterations"], f"{em.seconds / newton.seconds:.2f}", f"{gap:.0e}"]
        )
    print_table(["Family", "EM, seconds", "Iterations", "Time / Newton's", "Gap in log-likelihood"], rows)


if __name__ == "__main__":
    main()
