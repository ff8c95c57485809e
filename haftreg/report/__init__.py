"""What the user reads: one table model, and its text, HTML, LaTeX and Markdown forms."""
