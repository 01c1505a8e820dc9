//! Markdown pages with menus.
