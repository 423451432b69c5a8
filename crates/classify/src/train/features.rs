//! Turns a flow's sizes into rows of an embedding table, here for training and in ONNX for inference.
//!
//! Exact sizes identify an application, as its messages have fixed lengths; rough sizes carry over to
//! flows that were never seen. So each size picks one row from each of several *families*, by
//! `first + (own[size] + next[following size] + place[position]) % rows`.

use super::onnx::{Contents, Graph, Type};
use crate::{MAX_SIZES, Request};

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

    /// `codes` ends with its first once more, which is what follows the last size.
    #[inline(always)]
    fn pick(&self, codes: &[usize], rows: &mut [u32]) {
        rows.iter_mut().zip(codes).for_each(|(row, &code)| *row = self.own[code] as u32);
        if let Some(next) = &self.next {
            rows.iter_mut().zip(&codes[1..]).for_each(|(row, &code)| *row += next[code] as u32);
        }
        if let Some(place) = &self.place {
            rows.iter_mut().zip(place).for_each(|(row, &place)| *row += place as u32);
        }
        // No family of ours needs a division, which is slow.
        let (first, count) = (self.first as u32, self.rows as u32);
        if count.is_power_of_two() {
            rows.iter_mut().for_each(|row| *row = first + (*row & (count - 1)));
        } else {
            rows.iter_mut().for_each(|row| *row = first + if *row < count { *row } else { *row % count });
        }
    }

    /// Takes the constants that `write` made, if they are in range.
    fn read(contents: &mut Contents) -> Option<Self> {
        let (by_code, by_position) = (Some(&[CODES][..]), Some(&[contents.inputs][..]));
        let own = contents.take(by_code)?;
        // This is either the positions that follow, which come with a table, or the places.
        let mut place = contents.take(by_position);
        let next = contents.take(by_code);
        if next.is_some() {
            place = contents.take(by_position);
        }
        let [rows, first] = [contents.take(Some(&[]))?[0], contents.take(Some(&[]))?[0]];
        let terms = own.iter().chain(next.iter().flatten()).chain(place.iter().flatten()).chain([&rows, &first]);
        let is_in_range = { terms }.all(|term| (0..1 << 24).contains(term));
        (is_in_range && rows > 0).then_some(Self { first, rows, own, next, place })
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
        let mut rows = vec![0; self.rows_per_flow()];
        self.pick(request, &mut rows);
        rows
    }

    /// The same, into a buffer of that length.
    #[inline(always)]
    pub fn pick(&self, request: &Request, rows: &mut [u32]) {
        let mut codes = [0; MAX_SIZES + 1];
        for (code, size) in codes.iter_mut().zip(request.padded) {
            *code = (size.clamp(-LARGEST, LARGEST) + LARGEST) as usize;
        }
        codes[self.inputs] = codes[0];
        for (family, rows) in self.families.iter().zip(rows.chunks_exact_mut(self.inputs)) {
            family.pick(&codes, rows);
        }
    }

    /// Takes the constants that `write` made.
    pub fn read(contents: &mut Contents) -> Option<Self> {
        let inputs = Some(contents.inputs).filter(|inputs| (1..=MAX_SIZES).contains(inputs))?;
        let _bounds = [contents.take::<f32>(None)?, contents.take(None)?];
        let families: Vec<_> = std::iter::from_fn(|| Family::read(contents)).collect();
        let rows = families.iter().map(|family| (family.first + family.rows) as usize).max()?;
        Some(Self { inputs, rows, families })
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
