"""The loader, the staff's pages and the offline report, in a real browser."""

import contextlib

import pytest

from tests.support.archives import log, zipped
from tests.support.browser import DESKTOP, PHONE, browser_fixture, overflows, page_fixture
from tests.support.lines import key, line, texts
from tests.support.parties import Vendor
from tests.support.programs import Programs, meterd

__all__ = ["browser_fixture", "page_fixture"]

# It is the contract's id, a server's MAC and a file's name.
MARKUP = "<img src=x onerror=alert(1)>&amp;"
PASSWORD = "correct horse battery"
LINES = [
    line(counter, average, contract=MARKUP, mac=MARKUP[:28]).text
    for counter, average in ((1, "2.00"), (2, "8.00"), (5, "2.00"))
]
DROP = """([name, text]) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([text], name));
    document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""


@pytest.fixture(scope="module")
def vendor(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    with contextlib.closing(Programs(folder)) as programs:
        made = Vendor(programs, folder / "vendor").add_contract().add_contract(contract=MARKUP)
        made.run("set-contract", MARKUP, "--limit", "4")
        made.run("add-user", "ops", "--staff", "--password-file", "/dev/stdin", input=PASSWORD)
        yield made.start()


def assert_sound(page, origin):
    assert page.locator("img[src=x]").count() == 0
    assert page.complaints == []
    assert [url for url in page.requested if not url.startswith(origin)] == []
    for size in (PHONE, DESKTOP):
        page.set_viewport_size(size)
        assert not overflows(page)


def column(page, heading):
    return page.locator(f'td[data-label="{heading}"]').all_text_contents()


def assert_chart(page):
    """Five slots: 2, 8, two with no line, and 2. The limit is 4."""
    axis, peak, limit, gap = (
        page.locator(f".chart {shape}").first.bounding_box()
        for shape in ("line.grid", "circle.peak", "line.limit", "rect.gap")
    )

    def across(box):
        return (box["x"] + box["width"] / 2 - axis["x"]) / axis["width"] * 5

    def up(box):
        return axis["y"] + axis["height"] / 2 - box["y"] - box["height"] / 2

    assert (across(peak), across(gap)) == pytest.approx((1.5, 3), abs=0.03)
    assert gap["width"] / axis["width"] == pytest.approx(2 / 5, abs=0.01)
    assert up(peak) / up(limit) == pytest.approx(2, abs=0.03)


def load(page):
    with page.expect_navigation():
        page.get_by_role("button", name="Load the files").click()


def test_files_are_dropped_on_the_loader_and_staff_see_the_figures(page, vendor):
    page.goto(vendor.run("add-loader", MARKUP).stdout.strip())
    page.evaluate(DROP, [MARKUP, "\n".join([*LINES[:2], MARKUP])])
    page.evaluate(DROP, ["mistake.txt", "rubbish"])
    archive = {"name": "b.zip", "mimeType": "", "buffer": zipped({"log.txt": log(LINES[1:])})}
    page.locator("input[type=file]").set_input_files(archive)
    page.get_by_role("button", name="Remove").nth(1).click()
    assert page.locator(".chosen .name").all_inner_texts() == [MARKUP, "b.zip"]
    assert_sound(page, vendor.url)
    load(page)
    assert page.locator("dd.value").all_inner_texts() == ["3", "1", "0", "1"]
    assert column(page, "File") == [MARKUP, "b.zip/log.txt", MARKUP]
    assert (column(page, "Lines"), column(page, "Reason")) == (["3"], ["not an audit line"])
    assert_sound(page, vendor.url)

    page.goto(vendor.url)
    assert_sound(page, vendor.url)
    page.get_by_label("Name").fill("ops")
    page.get_by_label("Password").fill(PASSWORD)
    with page.expect_navigation():
        page.get_by_role("button", name="Log in").click()
    assert_sound(page, vendor.url)
    with page.expect_navigation():
        page.get_by_role("link", name=MARKUP).click()
    assert page.locator("h1").inner_text().startswith(MARKUP)
    assert (column(page, "Mean"), column(page, "Over limit")) == (["4.00"], ["10m"])
    assert_sound(page, vendor.url)
    assert_chart(page)
    with page.expect_download() as download:
        page.get_by_role("link", name="Export CSV").click()
    assert ",S,2026-03,8.00,2026-03-05T00:10:00Z,4.00," in download.value.path().read_text()
    with page.expect_navigation():
        page.get_by_role("button", name="Log out").click()
    assert page.goto(vendor.url).url.endswith("/login")


def test_the_loader_works_without_scripts(browser, vendor):
    with browser.new_context(java_script_enabled=False) as context:
        page = context.new_page()
        page.goto(vendor.run("add-loader", "ACME-2026").stdout.strip())
        file = {"name": "a.txt", "mimeType": "text/plain", "buffer": log(texts([1]))}
        page.locator("input[type=file]").set_input_files(file)
        load(page)
        assert page.get_by_role("status").inner_text() == "Every line is stored. Thank you."


def test_the_offline_report_is_one_file_with_the_same_chart(page, tmp_path):
    (tmp_path / "key.txt").write_text(key().public.pem())
    (tmp_path / "log.zip").write_bytes(zipped({MARKUP: log(LINES)}))
    meterd("report", "--key=key.txt", "--limit=4", "--html=report.html", "log.zip", cwd=tmp_path)
    url = (tmp_path / "report.html").as_uri()
    page.goto(url)
    assert (page.locator("h1").inner_text(), column(page, "File")) == (
        MARKUP,
        [f"log.zip/{MARKUP}"],
    )
    assert_sound(page, url)
    assert_chart(page)
