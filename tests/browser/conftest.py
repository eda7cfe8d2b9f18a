import pytest
from browser.driver import CHROMIUM, Report, chromium

from seamline.report import write_report


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        pytest.skip("the browser tests need Chromium: install it, or name it in $CHROMIUM")
    with chromium() as launched:
        yield launched


@pytest.fixture
def visit(browser):
    """Opens a page, and afterwards checks that it neither failed nor fetched anything."""
    reports, contexts = [], {}

    def opened(path, scripts=True, before=""):
        if scripts not in contexts:
            size = {"width": 1400, "height": 1000}
            contexts[scripts] = browser.new_context(viewport=size, java_script_enabled=scripts)
        contexts[scripts].add_init_script(before or ";")
        reports.append(Report(contexts[scripts], path))
        return reports[-1].ready() if scripts else reports[-1]

    yield opened
    for context in contexts.values():
        context.close()
    assert [fault for report in reports for fault in report.faults] == []


@pytest.fixture
def report_of(visit, tmp_path):
    return lambda results, **options: visit(write_report(results, tmp_path)[0], **options)
