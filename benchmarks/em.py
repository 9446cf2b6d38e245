"""Time EM against Newton's method, as whole processes, on the 14,143 simulated policies with varying dispersion."""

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
        [em_fit] = json.loads(em.output)
        [newton_fit] = json.loads(newton.output)
        gap = abs(em_fit["log_likelihood"] - newton_fit["log_likelihood"])
        rows.append(
            [family, f"{em.seconds:.2f}", em_fit["iterations"], f"{em.seconds / newton.seconds:.2f}", f"{gap:.0e}"]
        )
    print_table(["Family", "EM, seconds", "Iterations", "Time / Newton's", "Gap in log-likelihood"], rows)


if __name__ == "__main__":
    main()
