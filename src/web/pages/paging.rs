//! Long lists, a page at a time.

use std::ops::Range;

use maud::{Markup, html};

use super::Page;
use crate::error::{Error, Result};

/// The part of a list that a request asks for.
pub(super) struct Paging<'a> {
    page: Page<'a>,
    parameter: &'static str,
    size: usize,
    /// From 1.
    number: usize,
}

impl<'a> Page<'a> {
    /// Pages of `size` items, chosen by a parameter of the query.
    pub(super) fn paging(self, parameter: &'static str, size: usize) -> Result<Paging<'a>> {
        self.paging_from(parameter, size, 0)
    }

    /// As `paging`, but a request that names no page gets the one with the item at `index`.
    pub(super) fn paging_from(
        self,
        parameter: &'static str,
        size: usize,
        index: usize,
    ) -> Result<Paging<'a>> {
        let number = self.number(parameter)?.map_or(index / size + 1, |number| number as usize);
        Ok(Paging { page: self, parameter, size, number })
    }

    pub(super) fn number(self, parameter: &str) -> Result<Option<u32>> {
        let parse = |text: &str| {
            let number = text.parse().ok().filter(|number| *number > 0);
            number.ok_or_else(|| Error::usage(format!("`{parameter}` takes a number from 1 up")))
        };
        self.request.parameter(parameter).map(parse).transpose()
    }
}

impl Paging<'_> {
    pub fn range(&self) -> Range<usize> {
        (self.number - 1).saturating_mul(self.size)..self.number.saturating_mul(self.size)
    }

    pub fn of<'t, T>(&self, all: &'t [T]) -> &'t [T] {
        let Range { start, end } = self.range();
        &all[start.min(all.len())..end.min(all.len())]
    }

    /// Links to the pages around this one, in a list of `total` items.
    pub fn links(&self, total: usize) -> Markup {
        let last = total.div_ceil(self.size).max(1);
        html! {
            @if last > 1 || self.number > 1 {
                nav.pager {
                    @if self.number > 1 {
                        a.button rel="prev" href=(self.url(last.min(self.number - 1))) { "Previous" }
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
        let pairs = self.page.request.query.split('&');
        let others = pairs.filter(|pair| !pair.is_empty() && !pair.starts_with(&own));
        format!("?{}{own}{number}", others.flat_map(|pair| [pair, "&"]).collect::<String>())
    }
}
