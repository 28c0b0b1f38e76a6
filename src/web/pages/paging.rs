//! Long lists, a page at a time.

use std::ops::Range;

use maud::{Markup, html};

use super::page::Page;
use crate::error::Result;

/// Of a file, or of its diff.
pub(super) const LINES_PER_PAGE: usize = 2000;

/// The part of a list that a request asks for.
pub(super) struct Paging<'a> {
    /// The request's query, whose other parameters the links keep.
    query: &'a str,
    parameter: &'static str,
    items_per_page: usize,
    /// From 1. It may be past the last page, which is then empty.
    number: usize,
}

impl<'a> Paging<'a> {
    /// The page that `parameter` of the query names, or else the first.
    pub fn new(page: Page<'a>, parameter: &'static str, items_per_page: usize) -> Result<Self> {
        Self::showing(page, parameter, items_per_page, 0)
    }

    /// As `new`, but a request that names no page gets the one with the item at `index`.
    pub fn showing(
        page: Page<'a>,
        parameter: &'static str,
        items_per_page: usize,
        index: usize,
    ) -> Result<Self> {
        let number = match page.number_parameter(parameter)? {
            Some(number) => number as usize,
            None => index / items_per_page + 1,
        };
        Ok(Self { query: &page.request.query, parameter, items_per_page, number })
    }

    /// The indexes of this page's items, which the list may not have.
    pub fn range(&self) -> Range<usize> {
        let start = (self.number - 1).saturating_mul(self.items_per_page);
        start..self.number.saturating_mul(self.items_per_page)
    }

    pub fn slice<'t, T>(&self, all: &'t [T]) -> &'t [T] {
        let Range { start, end } = self.range();
        &all[start.min(all.len())..end.min(all.len())]
    }

    /// Links to the pages around this one, in a list of `total` items.
    pub fn links(&self, total: usize) -> Markup {
        let last = total.div_ceil(self.items_per_page).max(1);
        html! {
            @if last > 1 || self.number > 1 {
                nav.pager {
                    @if self.number > 1 {
                        @let previous = last.min(self.number - 1);
                        a.button rel="prev" href=(self.url(previous)) { "Previous" }
                    }
                    span { "Page " (self.number) " of " (last) }
                    @if self.number < last {
                        a.button rel="next" href=(self.url(self.number + 1)) { "Next" }
                    }
                }
            }
        }
    }

    fn url(&self, number: usize) -> String {
        let own = format!("{}=", self.parameter);
        let mut others = String::new();
        for pair in self.query.split('&') {
            if !pair.is_empty() && !pair.starts_with(&own) {
                others.push_str(pair);
                others.push('&');
            }
        }
        format!("?{others}{own}{number}")
    }
}

#[cfg(test)]
mod tests {
    use super::Paging;

    fn page_number(number: usize) -> Paging<'static> {
        Paging { query: "page=9&&as=text", parameter: "page", items_per_page: 2, number }
    }

    #[test]
    fn a_page_is_cut_to_the_list() {
        assert_eq!(page_number(1).slice(b"abc"), b"ab");
        assert_eq!(page_number(2).slice(b"abc"), b"c");
        assert_eq!(page_number(usize::MAX).slice(b"abc"), b"");
    }

    #[test]
    fn links_keep_the_other_parameters_and_lead_back_into_the_list() {
        assert_eq!(page_number(1).links(2).into_string(), "");
        let links = page_number(9).links(3).into_string();
        assert!(links.contains(r#"href="?as=text&amp;page=2">Previous<"#), "{links}");
        assert!(!links.contains("Next"), "{links}");
    }
}
