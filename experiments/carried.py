"""How an arm's policy gets the cube to its goal: the fraction of its successes in which the cube was carried.

python experiments/carried.py RUN [any flag of eval, as in --no-fast-physics]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from jaxgcrl_srl import cli

# In the observation of JaxGCRL's arms.
_CUBE, _WRIST, _GAP = slice(0, 3), slice(10, 13), 16
# In metres. The cube is 6 cm wide, and a grip across its edges is wider. The fingers' tips are 24 cm from the wrist.
_GRIP, _REACH, _OFF_THE_TABLE = (0.05, 0.085), 0.27, 0.04


def way_in_the_grip(observations: np.ndarray) -> float:
    """The fraction of the cube's way that it made in the air between the closed fingers: [steps, observation] -> []."""
    cube, gap = observations[:, _CUBE], observations[:, _GAP]
    is_near = np.linalg.norm(cube - observations[:, _WRIST], axis=-1) < _REACH
    is_held = is_near & (_GRIP[0] < gap) & (gap < _GRIP[1]) & (cube[:, 2] > _OFF_THE_TABLE)
    way = cube[-1, :2] - cube[0, :2]
    return float((is_held[1:] & is_held[:-1]) @ np.diff(cube[:, :2], axis=0) @ way / (way @ way + 1e-9))


def main(run: str, *flags: str) -> int:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "episodes.npz")
        if status := cli.run(["eval", run, *flags, "--save-rollouts", str(file)]):
            return status
        with np.load(file) as saved:
            episodes = list(zip(saved["observations"], saved["success"], strict=True))
    ways = np.array([way_in_the_grip(seen[: inside.argmax() + 2]) for seen, inside in episodes if inside.any()])
    print(f"Of {len(ways)} successes, the cube was lifted in the grip in {np.sum(ways > 0)},", end=" ")
    print(f"and carried for over half of its way in {np.sum(ways > 0.5)}.")
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
