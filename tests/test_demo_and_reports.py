import shutil

import pytest

from benchmarks.group import write_large_study
from bids_mrs.api import run_group
from bids_mrs.cli import tools
from tests.helpers import MRS, edit_json, read_tsv, run, validator_errors

HOSTILE = '<img src=x onerror="document.title=1">'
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
        context = playwright.chromium.launch(executable_path=chromium, args=FLAGS).new_context(offline=True)

        def open_page(path):
            page, problems = context.new_page(), []
            page.on("pageerror", problems.append)
            page.on("request", lambda r: r.url.startswith(("data:", path.as_uri())) or problems.append(r.url))
            page.goto(path.as_uri())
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


def test_subject_report(demo, visit):
    page = visit(demo / "derivatives/sub-01.html")
    section = page.locator("#sub-01_acq-hercules")
    assert section.locator("h2").inner_text().startswith("pass")
    assert section.locator("h3").all_inner_texts() == [
        *("Voxel", "Transients", "Drift", "Model fit: sum", "Model fit: diffGABA", "Model fit: diffGSH"),
        *("Peak fits", "Results", "Methods"),
    ]
    assert page.evaluate("[...document.querySelectorAll('path.line')].every(path => path.getBBox().width > 500)")
    assert "HERCULES (Oeltzschner 2019)" in section.locator(".methods").inner_text()
    assert "30 × 30 × 30 mm" in section.locator("details").text_content()


def test_group_report_sorts_and_links(demo, visit):
    page = visit(demo / "derivatives/group_report.html")
    assert {"Harmonisation", "Distributions", "Voxel overlap in MNI space"} <= set(page.locator("h3").all_inner_texts())
    assert "ComBat" in page.locator(".methods").last.inner_text()
    for descending in (False, True):
        page.get_by_role("button", name="SNR").click()
        values = [float(text) for text in page.locator("#scans tbody td:nth-child(6)").all_inner_texts()]
        assert values == sorted(values, reverse=descending)
    page.get_by_role("link", name="sub-05_acq-mega").click()
    assert page.locator("h1").inner_text() == "sub-05"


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
