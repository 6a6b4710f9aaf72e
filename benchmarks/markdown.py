"""Tables, printed as the benchmarks page has them."""


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(title, *cells):
    print(f"\n{title}\n")
    row(*cells)
    print("|---" + "|--:" * (len(cells) - 1) + "|")
