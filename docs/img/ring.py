"""Draw ring.png, the tutorial's picture of Algorithm 1. Run: python docs/img/ring.py"""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

GAMMA = {"a", "b", "ba", "aba", "abb"}
PLACES = {"": (2, 0), "a": (0.8, 1), "b": (3.2, 1), "ba": (0.8, 2), "ab": (2.5, 2), "abb": (3.9, 2), "aba": (0.8, 3)}
"""The words of Pi, each with its place across the tree and its depth."""
ENDINGS = ["aaa", "baa", "bba", "aba", "aab", "bab", "abb", "bbb"]
"""The last three labels of a labelling, in an order that keeps those with a common suffix together."""
INK, DARK, LIGHT, MARKED = "#1f2933", "#2b6a9b", "#dbe9f4", "#c4561a"


def longest_suffix(word: str) -> str:
    """The longest word of Pi that ``word`` ends with."""
    return max((alpha for alpha in PLACES if word.endswith(alpha)), key=len)


def draw_tree(axes: Axes) -> None:
    axes.set(xlim=(0, 4.7), ylim=(4.3, -1.1))
    axes.set_title("The suffix tree of the prefixes")
    for alpha, (x, depth) in PLACES.items():
        if alpha:
            above = PLACES[longest_suffix(alpha[1:])]
            axes.plot([x, above[0]], [depth, above[1]], color=INK, linewidth=1.2, zorder=0)
        box = {"boxstyle": "round,pad=0.45", "fc": "white", "ec": INK, "ls": "-" if alpha in GAMMA else (0, (2, 2))}
        axes.text(x, depth, alpha or "ε", ha="center", va="center", size=14, bbox=box)
    axes.text(2.35, 3.95, "A solid box is a pattern.\nA dashed one is only a prefix.", ha="center", va="center")


def draw_sums(axes: Axes) -> None:
    axes.set(xlim=(-0.1, 8.1), ylim=(4.3, -1.1))
    axes.set_title("The labellings so far, by how they end")
    for column, ending in enumerate(ENDINGS):
        axes.text(column + 0.5, -0.7, f"…{ending}", ha="center", va="center", size=12)
    for alpha, (_, depth) in PLACES.items():
        columns = [column for column, ending in enumerate(ENDINGS) if ending.endswith(alpha)]
        own = [column for column in columns if longest_suffix(ENDINGS[column]) == alpha]
        rest = [column for column in columns if column not in own]
        for part, colour in (rest, LIGHT), (own, MARKED if alpha == "b" else DARK):
            if part:
                axes.add_patch(Rectangle((part[0], depth - 0.36), len(part), 0.72, color=colour, linewidth=0))
        axes.add_patch(Rectangle((columns[0], depth - 0.36), len(columns), 0.72, fill=False, ec=INK, linewidth=1.4))
        axes.text(columns[0] + 0.06, depth - 0.4, f"W({alpha or 'ε'})", va="bottom", size=10.5)
        if own:
            axes.text(own[0] + len(own) / 2, depth, f"M({alpha})", ha="center", va="center", color="white", size=12)
    step = r"$M_s(b) = \phi(b)\,[\,W_{s-1}(\varepsilon) - W_{s-1}(a) - W_{s-1}(ab)\,]$"
    axes.text(8, 3, step, ha="right", va="center", size=10.5, color=MARKED)
    axes.annotate("", (7.5, 1.4), (7.5, 2.8), arrowprops={"arrowstyle": "->", "color": MARKED})
    axes.text(4, 3.95, "W is a whole bar.\nM is the part of it that no child covers.", ha="center", va="center")


def main() -> None:
    plt.rcParams.update({"font.size": 11, "text.color": INK, "axes.titleweight": "bold", "axes.titlesize": 12})
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.8), width_ratios=(3.4, 7.6), layout="constrained")
    draw_tree(left)
    draw_sums(right)
    left.axis("off")
    right.axis("off")
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=130)


if __name__ == "__main__":
    main()
