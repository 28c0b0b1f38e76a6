//! The lines beside the timeline, which join each revision to its parents. Lengths are in pixels.

use maud::{Markup, html};

use crate::history::{RevNo, Revision};

/// Matches the height of a row in `style.css`.
const ROW_HEIGHT: usize = 44;
const LANE_WIDTH: usize = 16;
/// Lines past this many share the last lane.
const MAX_LANES: usize = 10;
/// `style.css` has a class for each, from `lane0` on.
const COLOURS: usize = 5;

/// Draws revisions, newest first, one row at a time.
#[derive(Default)]
pub(super) struct TimelineGraph {
    /// The revision that each lane's line is on its way to. `None` is a free lane.
    lanes: Vec<Option<RevNo>>,
}

impl TimelineGraph {
    /// That of the widest row so far.
    pub fn width(&self) -> usize {
        (self.lanes.len().min(MAX_LANES) + 1) * LANE_WIDTH
    }

    /// The shapes of one row, for an `svg` element.
    pub fn draw_row(&mut self, revision: &Revision) -> Markup {
        let lanes_above = self.lanes.clone();
        let own_lane = self.lane_to(revision.number);
        let dot = GraphPoint::middle(own_lane);
        let mut curves = Vec::new();
        // A line from above ends at the dot, or passes by.
        for (lane, goal) in lanes_above.into_iter().enumerate() {
            let Some(goal) = goal else { continue };
            if goal == revision.number {
                self.lanes[lane] = None;
                curves.push(curve(lane, GraphPoint::top(lane), dot));
            } else {
                curves.push(curve(lane, GraphPoint::top(lane), GraphPoint::bottom(lane)));
            }
        }
        // The line to the first parent goes straight on, and the others branch off.
        self.lanes[own_lane] = revision.parents.first().copied();
        for (index, parent) in revision.parents.iter().enumerate() {
            let lane = if index == 0 { own_lane } else { self.lane_to(*parent) };
            curves.push(curve(lane, dot, GraphPoint::bottom(lane)));
        }
        html! {
            @for curve in curves { (curve) }
            circle class=(colour_class(own_lane)) cx=(dot.x) cy=(dot.y) r="4.5" {}
        }
    }

    /// The lane that leads to a revision. If none does yet, a free or new one is taken for it.
    fn lane_to(&mut self, number: RevNo) -> usize {
        if let Some(lane) = self.lanes.iter().position(|goal| *goal == Some(number)) {
            return lane;
        }
        if let Some(free) = self.lanes.iter().position(Option::is_none) {
            self.lanes[free] = Some(number);
            return free;
        }
        self.lanes.push(Some(number));
        self.lanes.len() - 1
    }
}

/// A point in a row, from its top left corner.
#[derive(Clone, Copy)]
struct GraphPoint {
    x: usize,
    y: usize,
}

impl GraphPoint {
    fn top(lane: usize) -> Self {
        Self { x: (lane + 1).min(MAX_LANES) * LANE_WIDTH, y: 0 }
    }

    fn middle(lane: usize) -> Self {
        Self { y: ROW_HEIGHT / 2, ..Self::top(lane) }
    }

    fn bottom(lane: usize) -> Self {
        Self { y: ROW_HEIGHT, ..Self::top(lane) }
    }
}

/// A Bézier curve in the colour of `lane`, which is vertical at both ends.
fn curve(lane: usize, from: GraphPoint, to: GraphPoint) -> Markup {
    let GraphPoint { x: x1, y: y1 } = from;
    let GraphPoint { x: x2, y: y2 } = to;
    let bend = (y1 + y2) / 2;
    let shape = format!("M{x1} {y1}C{x1} {bend} {x2} {bend} {x2} {y2}");
    html! { path class=(colour_class(lane)) d=(shape) {} }
}

fn colour_class(lane: usize) -> String {
    format!("lane{}", lane % COLOURS)
}
