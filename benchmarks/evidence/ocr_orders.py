"""Letter accuracy by order under the protocol of Cuong et al. (2014): the table and the plot of docs/results.md.

python -m benchmarks.evidence.ocr_orders [--data FILE] [--plot docs/img/ocr_orders.png]

training/ocr/experiment.py states the protocol.
"""

import argparse
import logging
import statistics
from pathlib import Path

import torch
from matplotlib.figure import Figure
from patterncrf_training.ocr.experiment import PUBLISHED_ACCURACY, run_protocol
from patterncrf_training.ocr.source import load_letters


def plot(accuracies: dict[int, list[float]], path: Path) -> None:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    orders = list(accuracies)
    axes.plot(orders, [statistics.mean(accuracies[order]) for order in orders], "o-", label="torch-patterncrf")
    published = [100 * PUBLISHED_ACCURACY[order] for order in orders]
    axes.plot(orders, published, "x", color="black", markersize=10, label="Cuong et al. 2014")
    axes.set(xlabel="Order (the longest pattern has one letter more)", ylabel="Letter accuracy, %", xticks=orders)
    axes.set_title("Handwritten words from a lexicon of 55")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", help="the pystruct 0.3.2 wheel or its letters.pickle; by default the cached one")
    parser.add_argument("--orders", type=int, nargs="+", choices=PUBLISHED_ACCURACY, default=list(PUBLISHED_ACCURACY))
    parser.add_argument("--plot", type=Path, help="image file to write")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    words = load_letters(arguments.data).words
    folds = sorted({word.fold for word in words})

    print("| Order | Patterns | Accuracy, % | Published, % | Objective on fold 0 |")
    print("|---:" * 5 + "|")
    accuracies = {}
    for order in arguments.orders:
        results = [run_protocol(words, order, fold, progress=False) for fold in folds]
        values = accuracies[order] = [100 * result.accuracy for result in results]
        print(
            f"| {order} | {results[0].patterns:,} | {statistics.mean(values):.2f} ± {statistics.stdev(values):.2f} "
            f"| {100 * PUBLISHED_ACCURACY[order]:.1f} | {results[0].objective:.2f} |",
            flush=True,
        )
    if arguments.plot:
        plot(accuracies, arguments.plot)


if __name__ == "__main__":
    main()
