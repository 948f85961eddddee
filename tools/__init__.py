"""Programs for flowq's maintainers. They are not part of the wheel."""
