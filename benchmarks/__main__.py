import argparse
import dataclasses
import json
import os
import resource
import sys
import time
from pathlib import Path

from benchmarks import chart, machine, tables
from benchmarks.timing import FULL, QUICK
from benchmarks.topics import TOPICS, measure_apart


def parse_arguments():
    parser = argparse.ArgumentParser(
        prog="scripts/benchmark",
        description="Measure Keystead beside its peers, and print each figure with its target.\n"
        "The exit status is 1 if a topic could not be measured; a missed target leaves it 0.",
        epilog="topics:\n" + "".join(f"  {name:13}{title}\n" for name, title in TOPICS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("topics", nargs="*", metavar="TOPIC", help="by default all")
    add("--quick", action="store_true", help="small and short: shows only that it runs")
    add("--json", action="store_true", help="print JSON instead of Markdown")
    add("--chart", type=Path, metavar="SVG", help="draw the figures that have a target")
    add("--page", type=Path, metavar="MD", help="put the tables into this page, or replace them")
    arguments = parser.parse_args()
    if unknown := set(arguments.topics) - TOPICS.keys():
        parser.error(f"there is no topic {min(unknown)!r}; choose from {', '.join(TOPICS)}")
    for file in (arguments.chart, arguments.page):
        if file and not file.parent.is_dir():
            parser.error(f"there is no folder {file.parent}")
    return arguments


def main():
    arguments = parse_arguments()
    effort = QUICK if arguments.quick else FULL
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 8192), most_files))
    for name in [name for name in os.environ if name.startswith(("KEYSTEAD_", "OTEL_"))]:
        del os.environ[name]  # nothing here may reach the user's own store or daemon
    conditions = machine.describe() | {"quick": arguments.quick}

    results = []
    for name in dict.fromkeys(arguments.topics or TOPICS):
        print(f"{name}...", end=" ", file=sys.stderr, flush=True)
        began = time.monotonic()
        results.append(measure_apart(name, effort))
        print(f"{time.monotonic() - began:.0f} s", file=sys.stderr)

    markdown = tables.render(conditions, results)
    if arguments.json:
        topics = [dataclasses.asdict(result) for result in results]
        print(json.dumps({"conditions": conditions, "topics": topics}, indent=1))
    else:
        print(markdown)
    if arguments.chart:
        arguments.chart.write_text(chart.render(conditions, results), encoding="utf-8")
    if arguments.page:
        tables.update_page(arguments.page, markdown)
    return 1 if any(result.problem for result in results) else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
