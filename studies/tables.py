"""Markdown tables, printed row by row."""


def header(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def verdict(claim, holds):
    """Print whether a claim holds, and hand that on."""
    print(f"\n{claim}: {'yes' if holds else 'NO'}", flush=True)
    return bool(holds)
