"""What a site will carry and where it is fragile, link by link."""
