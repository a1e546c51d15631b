"""A study's answer: its verdict, the first page of its report, and what to install."""
