"""Pictures of a result: the preview PNG and the HTML report."""
