"""Sums of money, as people read them."""

HOURS_A_MONTH = 730
DOLLARS = "USD"


def money(amount: float, currency: str, digits: int | None = None) -> str:
    """As `$1,234.50` or `1,234.50 EUR`. By default with two decimals, and more where a small price needs them."""
    size = abs(amount)
    if digits is None:
        digits = 2 if size >= 10 or size == round(size, 2) else 3 if size >= 0.01 else 6
    sign, number = "-" * (round(amount, digits) < 0), f"{size:,.{digits}f}"
    return f"{sign}${number}" if currency == DOLLARS else f"{sign}{number} {currency}"


def monthly(hourly: float, currency: str) -> str:
    """What an hourly sum comes to in a month, in whole units unless it is below 10."""
    amount = hourly * HOURS_A_MONTH
    return money(amount, currency, 2 if 0 < abs(amount) < 10 else 0)
