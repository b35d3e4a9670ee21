"""What a page shows, as Python values."""


def card(page, title):
    return page.locator(".card", has=page.get_by_text(title, exact=True)).last


def rows(page, title):
    script = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    return card(page, title).locator("tbody tr").evaluate_all(script)


def plot(page, title):
    figure = page.locator("figure", has=page.get_by_role("heading", name=title, exact=True))
    return figure.last.locator(".plot")


def traces(page, title):
    """Each trace's values, by its name."""
    values = "trace.z ?? (trace.orientation ? trace.x : trace.y)"
    return dict(plot(page, title).evaluate(f"p => p.data.map(trace => [trace.name, {values}])"))


def findings(page):
    topics, texts = (page.locator(f".findings {tag}").all_text_contents() for tag in ("dt", "dd"))
    return dict(zip(topics, texts, strict=True))
