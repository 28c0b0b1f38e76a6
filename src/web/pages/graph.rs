//! The lines beside the timeline, which join each revision to its parents.

use maud::{Markup, html};

use crate::history::{RevNo, Revision};

/// Matches the height of a row in `style.css`.
const ROW_HEIGHT: usize = 44;
const LANE_WIDTH: usize = 16;
/// Lines past this many share the last lane.
const MAX_LANES: usize = 10;
const COLOURS: usize = 5;

/// Draws revisions, newest first, one row at a time.
#[derive(Default)]
pub(super) struct Graph {
    /// The revision that each lane's line is on its way to.
    lanes: Vec<Option<RevNo>>,
}

impl Graph {
    /// The width in pixels of the widest row so far.
    pub fn width(&self) -> usize {
        (self.lanes.len().min(MAX_LANES) + 1) * LANE_WIDTH
    }

    /// The shapes of one row, for an `svg` element.
    pub fn row(&mut self, revision: &Revision) -> Markup {
        let (above, middle) = (self.lanes.clone(), ROW_HEIGHT / 2);
        let own = self.lane_to(revision.number);
        let mut lines = Vec::new();
        for (lane, goal) in above.iter().enumerate().filter(|(_, goal)| goal.is_some()) {
            if *goal == Some(revision.number) {
                self.lanes[lane] = None;
                lines.push(line(lane, (lane, 0), (own, middle)));
            } else {
                lines.push(line(lane, (lane, 0), (lane, ROW_HEIGHT)));
            }
        }
        self.lanes[own] = revision.parents.first().copied();
        for (index, parent) in revision.parents.iter().enumerate() {
            let lane = if index == 0 { own } else { self.lane_to(*parent) };
            lines.push(line(lane, (own, middle), (lane, ROW_HEIGHT)));
        }
        html! {
            @for line in lines { (line) }
            circle class=(colour(own)) cx=(x(own)) cy=(middle) r="4.5" {}
        }
    }

    /// The lane that leads to a revision, which is a free one if none does yet.
    fn lane_to(&mut self, number: RevNo) -> usize {
        let with = |goal| self.lanes.iter().position(|other| *other == goal);
        let lane = with(Some(number)).or_else(|| with(None)).unwrap_or(self.lanes.len());
        self.lanes.resize(self.lanes.len().max(lane + 1), None);
        self.lanes[lane] = Some(number);
        lane
    }
}

/// A curve in the colour of `lane`, between two points that are each a lane and a height.
fn line(lane: usize, (from, top): (usize, usize), (to, bottom): (usize, usize)) -> Markup {
    let (from, to, bend) = (x(from), x(to), (top + bottom) / 2);
    let shape = format!("M{from} {top}C{from} {bend} {to} {bend} {to} {bottom}");
    html! { path class=(colour(lane)) d=(shape) {} }
}

fn x(lane: usize) -> usize {
    (lane + 1).min(MAX_LANES) * LANE_WIDTH
}

fn colour(lane: usize) -> String {
    format!("lane{}", lane % COLOURS)
}
