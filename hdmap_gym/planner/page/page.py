"""A plan's folder: the page for a manager, and the files for other systems."""

from pathlib import Path

from hdmap_gym.base.files import Changes, refuse_to_replace
from hdmap_gym.base.pages import png_url, render_page
from hdmap_gym.planner.network import exports
from hdmap_gym.planner.network.allocation import Progress
from hdmap_gym.planner.network.outlook import Outlook
from hdmap_gym.planner.network.plan import Plan, plan_json
from hdmap_gym.planner.network.writing import write_pieces
from hdmap_gym.planner.page import tables, words
from hdmap_gym.planner.page.pictures import WIDTH, curve_png, doubts_png, site_map

FILES = ("index.html", "sites.csv", "sites.geojson", "dispatch.csv", "plan.json")


def write_plan(
    plan: Plan,
    seen: Outlook,
    folder: Path,
    group_by: list[str],
    overwrite: bool,
    progress: Progress,
) -> list[Path]:
    paths = [folder / name for name in FILES]
    refuse_to_replace(paths, overwrite)
    makers = (exports.sites_csv, exports.sites_geojson, exports.dispatch_csv, plan_json)
    with Changes() as changes:
        changes.write(paths[0], plan_page(plan, seen, group_by))
        for path, make in zip(paths[1:], makers, strict=True):
            progress(f"Writing {path.name}", len(plan))
            write_pieces(changes.draft(path), make(plan))
    return paths


def plan_page(plan: Plan, seen: Outlook, group_by: list[str]) -> str:
    return render_page(
        "planner/page/page.html.jinja",
        plan=plan,
        seen=seen,
        units=words.Units.of(plan),
        words=words,
        tables=tables,
        groups=[tables.by_group(plan, column, plan.by_group(column)) for column in group_by],
        map=site_map(plan),
        map_width=WIDTH,
        curve=png_url(curve_png(plan, seen)),
        doubts=png_url(doubts_png(plan, seen)),
    )
