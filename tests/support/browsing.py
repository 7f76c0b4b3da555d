"""Open a page in Chromium, with no network."""


def opened(browser, path, width=1280):
    """`path` is a page, or the folder of a run for its report."""
    page = browser.new_page(viewport={"width": width, "height": 700}, offline=True)
    asked, errors = [], []
    page.on("request", lambda request: asked.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.goto(address := (path / "report.html" if path.is_dir() else path).resolve().as_uri())
    assert (asked, errors) == ([address], [])
    return page
