//! Turns a flow's sizes into rows of an embedding table, here for training and in ONNX for inference.
//!
//! Exact sizes identify an application, as its messages have fixed lengths; rough sizes carry over to
//! flows that were never seen. So each size picks one row from each of several *families*, by
//! `first + (own[size] + next[following size] + place[position]) % rows`.

use super::onnx::{Graph, Type};
use crate::Request;

/// Larger payloads come from offloads or jumbo frames, and all look alike.
const LARGEST: i16 = 1500;
const CODES: usize = 2 * LARGEST as usize + 1;

#[derive(Default)]
struct Family {
    first: i32,
    rows: i32,
    own: Vec<i32>,
    next: Option<Vec<i32>>,
    place: Option<Vec<i32>>,
}

impl Family {
    /// The exact size, wherever it stands, since segmentation shifts a message along the flow.
    fn anywhere() -> Self {
        Self { rows: CODES as i32, own: (0..CODES as i32).collect(), ..Self::default() }
    }

    /// The position, with the size on a logarithmic scale.
    fn rough(inputs: usize, steps_per_octave: f32) -> Self {
        let step = |size: i16| (f32::from(size.abs()) / 16.0).ln_1p() / 2f32.ln() * steps_per_octave;
        let bucket = |size: i16| step(size).ceil() as i32 * i32::from(size.signum());
        let buckets = 2 * bucket(LARGEST) + 1;
        Self {
            rows: buckets * inputs as i32,
            own: (-LARGEST..=LARGEST).map(|size| bucket(size) + buckets / 2).collect(),
            place: Some((0..inputs as i32).map(|position| position * buckets).collect()),
            ..Self::default()
        }
    }

    /// Two rough sizes in a row, which shows who answers whom.
    fn exchange() -> Self {
        let Self { rows: buckets, own, .. } = Self::rough(1, 1.0);
        let scaled = own.iter().map(|bucket| bucket * buckets).collect();
        Self { rows: buckets * buckets, own: scaled, next: Some(own), ..Self::default() }
    }

    /// How much the next size differs, as a reply often repeats its request and adds a fixed part.
    fn growth() -> Self {
        let magnitudes = (-LARGEST..=LARGEST).map(|size| i32::from(size.abs()));
        let own = magnitudes.clone().map(|magnitude| i32::from(LARGEST) - magnitude).collect();
        Self { rows: 512, own, next: Some(magnitudes.collect()), ..Self::default() }
    }

    /// A hash of the exact size and its position.
    fn placed(inputs: usize, rows: i32, rng: &mut fastrand::Rng) -> Self {
        Self { rows, own: random(CODES, rows, rng), place: Some(random(inputs, rows, rng)), ..Self::default() }
    }

    /// A hash of two sizes in a row.
    fn pair(rows: i32, rng: &mut fastrand::Rng) -> Self {
        Self { rows, own: random(CODES, rows, rng), next: Some(random(CODES, rows, rng)), ..Self::default() }
    }

    fn row(&self, codes: &[usize], position: usize) -> u32 {
        let next = self.next.as_ref().map_or(0, |next| next[codes[(position + 1) % codes.len()]]);
        let place = self.place.as_ref().map_or(0, |place| place[position]);
        (self.first + (self.own[codes[position]] + next + place) % self.rows) as u32
    }

    fn write(&self, graph: &mut Graph, codes: &str, inputs: usize) -> String {
        let own = graph.vector(&self.own);
        let mut row = graph.apply("Gather", &[&own, codes], &[]);
        if let Some(next) = &self.next {
            let following = graph.constant(&[inputs], (1..=inputs).map(|position| (position % inputs) as i32));
            let following = graph.apply("Gather", &[codes, &following], &[("axis", 1)]);
            let next = graph.vector(next);
            let next = graph.apply("Gather", &[&next, &following], &[]);
            row = graph.apply("Add", &[&row, &next], &[]);
        }
        if let Some(place) = &self.place {
            let place = graph.vector(place);
            row = graph.apply("Add", &[&row, &place], &[]);
        }
        let (rows, first) = (graph.scalar(self.rows), graph.scalar(self.first));
        let row = graph.apply("Mod", &[&row, &rows], &[]);
        graph.apply("Add", &[&row, &first], &[])
    }
}

fn random(count: usize, below: i32, rng: &mut fastrand::Rng) -> Vec<i32> {
    (0..count).map(|_| rng.i32(0..below)).collect()
}

pub struct Features {
    pub inputs: usize,
    /// The height of the embedding table.
    pub rows: usize,
    families: Vec<Family>,
}

impl Features {
    /// Each hashed family gets `hashed_rows`. With none, those families are left out.
    pub fn new(inputs: usize, hashed_rows: usize, rng: &mut fastrand::Rng) -> Self {
        let mut families = vec![
            Family::anywhere(),
            Family::rough(inputs, 1.0),
            Family::rough(inputs, 5.0),
            Family::exchange(),
            Family::growth(),
        ];
        if hashed_rows > 0 {
            families.extend([Family::placed(inputs, hashed_rows as i32, rng), Family::pair(hashed_rows as i32, rng)]);
        }
        let mut rows = 0;
        for family in &mut families {
            family.first = rows;
            rows += family.rows;
        }
        Self { inputs, rows: rows as usize, families }
    }

    pub fn rows_per_flow(&self) -> usize {
        self.families.len() * self.inputs
    }

    pub fn rows_of(&self, request: &Request) -> Vec<u32> {
        let code = |size: &i16| (size.clamp(&-LARGEST, &LARGEST) + LARGEST) as usize;
        let codes: &[usize] = &request.padded[..self.inputs].iter().map(code).collect::<Vec<_>>();
        self.families.iter().flat_map(|family| (0..self.inputs).map(move |at| family.row(codes, at))).collect()
    }

    /// Writes `rows_of` as operators, and returns the name of the resulting [batch, rows] matrix.
    pub fn write(&self, graph: &mut Graph) -> String {
        let (low, high) = (graph.scalar(f32::from(-LARGEST)), graph.scalar(f32::from(LARGEST)));
        let clipped = graph.apply("Clip", &[Graph::INPUT, &low, &high], &[]);
        let shifted = graph.apply("Add", &[&clipped, &high], &[]);
        let codes = graph.apply("Cast", &[&shifted], &[("to", Type::Int32 as u64)]);
        let rows: Vec<String> = self.families.iter().map(|family| family.write(graph, &codes, self.inputs)).collect();
        graph.apply("Concat", &rows.iter().map(String::as_str).collect::<Vec<_>>(), &[("axis", 1)])
    }
}
