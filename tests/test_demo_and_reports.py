import shutil
import tarfile
from xml.etree import ElementTree

import pytest

from benchmarks.group import write_large_study
from bids_mrs.api import InputError, run_group
from bids_mrs.cli import tools
from bids_mrs.io.excluded_scans import read_excluded
from tests.helpers import MRS, edit_json, read_tsv, run, validator_errors

HOSTILE = '<img src=x onerror="document.title=1">'
SCREEN = {"width": 1280, "height": 800}
FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert tools.main(["demo", str(folder), "--nprocs", "1"]) == 0
    return folder


@pytest.fixture(scope="module")
def visit():
    """Opens a page offline. Any script error or request beyond the file itself fails the test."""
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        context = browser.new_context(offline=True, viewport=SCREEN)

        def open_page(path):
            page, problems = context.new_page(), []
            page.on("pageerror", problems.append)
            page.on("request", lambda r: r.url.startswith(("data:", path.as_uri())) or problems.append(r.url))
            page.goto(path.as_uri())
            page.problems = problems
            assert not problems
            assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
            return page

        yield open_page


def test_demo_recovers_its_truth(demo):
    found = read_tsv(demo / "derivatives/group_metabolites.tsv").query("model == 'lcm' and metabolite == 'tCr'")
    both = found.merge(read_tsv(demo / "bids/sourcedata/truth.tsv"), on=["participant_id", "metabolite"])
    assert len(both) == 16
    assert (both.molal_x / both.molal_y - 1).abs().max() < 0.05


def test_demo_is_valid_bids(demo):
    assert not validator_errors(demo / "bids")
    assert not validator_errors(demo / "derivatives")


def on_first_screen(element):
    box = element.bounding_box()
    return box["y"] + box["height"] <= SCREEN["height"] and box["x"] + box["width"] <= SCREEN["width"]


def test_subject_report_answers_on_its_first_screen(demo, visit):
    page = visit(demo / "derivatives/sub-01.html")
    section = page.locator("#sub-01_acq-hercules")
    assert section.locator("h2").inner_text().startswith("pass")
    assert all(on_first_screen(section.locator(part)) for part in ("h2", ".answer", ".edited"))
    row = read_tsv(demo / "derivatives/sub-01/mrs/sub-01_acq-hercules_metabolites.tsv").set_index(
        ["model", "metabolite"]
    )
    row, cells = row.loc["lcm", "GABA+"], section.locator(".answer tr.target").first.locator("td").all_inner_texts()
    value, low, high = (float(word.strip("()")) for word in cells[1].split() if word != "to")
    assert cells[0] == "GABA+" and "mmol/kg" in section.locator(".answer thead").inner_text()
    assert (value, low, high) == pytest.approx([row.molal + z * row.molal_se for z in (0, -1.96, 1.96)], abs=0.01)
    assert "HERCULES (Oeltzschner 2019)" in section.locator(".methods").inner_text()
    assert "30 × 30 × 30 mm" in section.locator("details").last.text_content()
    assert not any(word in page.locator("body").inner_text() for word in ("ratio_tcr", "(hercules)", "margin of"))


def test_a_spectrum_zooms_and_shows_its_shift(demo, visit):
    page = visit(demo / "derivatives/sub-01.html")
    figure = page.locator("#sub-01_acq-mega .rest figure.wide").first
    figure.scroll_into_view_if_needed()
    box = figure.locator("svg.spectrum").bounding_box()
    middle = box["y"] + box["height"] / 2

    def shift_at(x):
        page.mouse.move(x, middle)
        return float(figure.locator("output").inner_text().removesuffix(" ppm"))

    def tallest_peak():
        """Its shift by the readout, and how far below the chart's top it ends."""
        x, y = figure.locator("path.line").first.evaluate(
            """path => {
              const step = path.getTotalLength() / 1500;
              const at = n => path.getPointAtLength(n * step).matrixTransform(path.getScreenCTM());
              const box = path.closest("svg.spectrum").getBoundingClientRect();
              const seen = [...Array(1500).keys()].map(at).filter(p => p.x > box.left + 12 && p.x < box.right - 12);
              const top = seen.reduce((a, b) => a.y < b.y ? a : b);
              return [top.x, top.y - box.top];
            }"""
        )
        return shift_at(x), y

    assert tallest_peak()[0] == pytest.approx(3.03, abs=0.02)  # editing halves NAA in the sum
    start, end = (box["x"] + share * box["width"] for share in (0.5, 0.7))
    wanted = shift_at(end), shift_at(start)
    page.mouse.down()
    page.mouse.move(end, middle)
    page.mouse.up()
    assert (shift_at(box["x"] + box["width"] - 2), shift_at(box["x"] + 2)) == pytest.approx(wanted, abs=0.02)
    shift, depth = tallest_peak()
    assert shift == pytest.approx(2.01, abs=0.02) and 0 < depth < 0.3 * box["height"]
    assert all(wanted[0] <= float(text) <= wanted[1] for text in figure.locator(".ticks text").all_text_contents())
    figure.get_by_role("button", name="Whole spectrum").click()
    assert tallest_peak()[0] == pytest.approx(3.03, abs=0.02) and not page.problems


def test_group_report_answers_sorts_and_links(demo, visit):
    page = visit(demo / "derivatives/group_report.html")
    assert on_first_screen(page.locator("#answer"))
    tests = read_tsv(demo / "derivatives/group_statistics.tsv").query("test == 'model' and term == 'group'")
    effect = tests[tests.series.str.contains("mega")].query("metabolite == 'GABA+' and model == 'lcm'").iloc[0]
    cells = page.locator("#answer tr:has(td)").first.locator("td").all_inner_texts()
    assert cells[0] == "GABA+" and cells[3].startswith(f"{effect.percent:+.1f} (")
    assert {"Harmonisation", "Quality by site", "Voxel overlap in MNI space"} <= set(
        page.locator("h3").all_inner_texts()
    )
    assert "ComBat" in page.locator(".methods").first.inner_text()
    for descending in (False, True):
        page.get_by_role("button", name="Signal-to-noise").click()
        values = [float(text) for text in page.locator("#scans tbody td:nth-child(6)").all_inner_texts()]
        assert values == sorted(values, reverse=descending)
    dots = page.evaluate(
        """[...document.querySelectorAll("svg a circle")].map(dot => [dot.textContent, getComputedStyle(dot).fill])"""
    )
    sites = read_tsv(demo / "bids/participants.tsv").set_index("participant_id").site
    pairs = {(sites[name.split("_")[0]], colour) for name, colour in dots}
    assert len(pairs) == len({colour for _, colour in pairs}) == 3
    page.locator("#answer a", has_text="sub-05_acq-mega").locator("circle").dispatch_event("click")
    page.wait_for_url("**/sub-05.html#sub-05_acq-mega")
    assert page.locator("h1").inner_text() == "sub-05"


def test_figures_are_written_as_svg_files(demo):
    paths = list((demo / "derivatives/figures").glob("group_*mega*.svg"))
    assert {"effects", "distributions", "mean-spectra", "quality-by-site"} <= {
        path.name.split("_")[2] for path in paths
    }
    for path in paths:
        tags = {element.tag.removeprefix("{http://www.w3.org/2000/svg}") for element in ElementTree.parse(path).iter()}
        assert {"svg", "style", "text", "path"} <= tags and "a" not in tags


def test_a_trial_shows_courses_and_lists_excluded_scans(data, tmp_path, visit):
    with tarfile.open(data.parent / "cases/studies/trial.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    root, output, listed = tmp_path / "bids", tmp_path / "out", tmp_path / "exclude.tsv"
    listed.write_text(f"scan\treason\nsub-003\t{HOSTILE}\nsub-999\tmistyped\n")
    assert "exclusion-unmatched" in {message["Code"] for message in run_group(root, output, exclude_scans=listed)}
    assert "sub-003" not in set(read_tsv(output / "group_metabolites.tsv").participant_id)
    assert set(read_tsv(output / "group_exclusions.tsv").participant_id) == {"sub-003"}
    page = visit(output / "group_report.html")
    assert on_first_screen(page.locator("#answer")) and "×" in page.locator("#answer table").inner_text()
    people = read_tsv(output / "group_qc.tsv").participant_id.nunique()
    assert page.locator("#answer path.faint").count() == people
    assert page.locator("#excluded + table tr:has(td)").count() == 2
    assert HOSTILE in page.locator("#excluded + table").inner_text()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("scan\treason\nsub-01_ses-2\tx\n", [1, 2]),
        ("filename\treason\nmrs/sub-01_ses-2_run-02_svs.nii.gz\tx\n", [2]),
        ("participant_id\tsession_id\treason\n01\tses-1\tx\nsub-010\tn/a\ty\n", [0, 3]),
        ("scan\treason\nsub-01\t\n", None),
        ("name\treason\nsub-01\tx\n", None),
    ],
)
def test_ways_to_name_excluded_scans(tmp_path, text, expected):
    stems = ["sub-01_ses-1", "sub-01_ses-2_run-1", "sub-01_ses-2_run-2", "sub-010_ses-1"]
    (path := tmp_path / "exclude.tsv").write_text(text)
    if expected is None:
        with pytest.raises(InputError, match="row 1 needs a reason"):
            read_excluded(path, stems)
    else:
        assert list(read_excluded(path, stems)[0]) == [stems[index] for index in expected]


def test_dataset_text_stays_text(dataset, visit):
    edit_json(dataset / MRS / "sub-0001_svs.json", Manufacturer=HOSTILE)
    (dataset / "participants.tsv").write_text(f"participant_id\tsite\tgroup\nsub-0001\t{HOSTILE}\t=cmd()\n")
    output = run(dataset).output
    assert run(dataset, level="group").status == 0
    for name in ("sub-0001.html", "group_report.html"):
        page = visit(output / name)
        assert HOSTILE in page.locator("body").text_content()
        assert page.locator("img[src=x]").count() == 0
    assert read_tsv(output / "group_qc.tsv").group[0] == "'=cmd()"


def test_a_report_of_1000_subjects_stays_usable(tmp_path, visit):
    root, output = write_large_study(tmp_path, 1000)
    run_group(root, output)
    assert (output / "group_report.html").stat().st_size < 3e6
    page = visit(output / "group_report.html")
    page.get_by_role("button", name="site").click()
    page.locator("#filter").fill("site3")
    assert page.locator("#scans tbody tr:visible").count() == 100
