"""ARPA text with all that a pruned model may hold."""

import itertools


def random_arpa(random, words, order):
    """Unnormalised, with unlisted histories and suffixes, and back-offs of either sign or none."""
    sections = []
    for n in range(1, order + 1):
        lines = []
        for ngram in itertools.product(["<s>", "</s>", *words], repeat=n):
            if n == 1 or random.random() < 0.35:
                line = f"{-random.uniform(0.01, 2):.4f}\t{' '.join(ngram)}"
                if n < order and random.random() < 0.7:
                    line += f"\t{random.uniform(-1, 0.5):.4f}"
                lines.append(line + "\n")
        sections.append(random.permutation(lines))
    counts = "".join(f"ngram {n}={len(lines)}\n" for n, lines in enumerate(sections, 1))
    body = "".join(f"\n\\{n}-grams:\n{''.join(lines)}" for n, lines in enumerate(sections, 1))
    return f"\\data\\\n{counts}{body}\n\\end\\\n"
