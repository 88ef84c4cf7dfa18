"""For many studies: a task takes whole studies, and does each one's own algebra."""
