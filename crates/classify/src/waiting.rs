//! Inferences in flight, and the flows that wait for them.

use std::collections::VecDeque;

use flowcache_base::memory::touched;

use super::{Label, Request, Source};

const NONE: u32 = u32::MAX;

/// Inferences are numbered in the order in which they are asked for, which is the order of their answers.
pub type Serial = u64;

struct Inference<Context> {
    request: Request,
    context: Context,
    token: Option<u32>,
    /// The head of a list, through `followers`, of flows that share this answer.
    first_follower: u32,
}

#[derive(Clone, Copy)]
struct Follower {
    token: u32,
    next: u32,
}

/// A flow takes up room from when it starts to wait until its label is collected. Each inference
/// carries a `Context` of what to do with the answer.
pub struct Waiting<Context> {
    inferences: VecDeque<Inference<Context>>,
    answered: Serial,
    sent: Serial,
    followers: Box<[Follower]>,
    free_followers: Vec<u32>,
    /// Each is the head of a list, which may be far too long to go through in one turn.
    ready: VecDeque<(Follower, Option<Label>)>,
    room: usize,
}

impl<Context> Waiting<Context> {
    pub fn new(capacity: usize) -> Self {
        Self {
            inferences: touched(capacity).into(),
            answered: 0,
            sent: 0,
            followers: vec![Follower { token: 0, next: NONE }; capacity].into(),
            free_followers: (0..capacity as u32).collect(),
            ready: touched(capacity).into(),
            room: capacity,
        }
    }

    #[inline]
    pub fn room(&self) -> usize {
        self.room
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.room == self.followers.len()
    }

    pub fn is_under_half_full(&self) -> bool {
        2 * self.room > self.followers.len()
    }

    /// The number that the next inference will get.
    pub fn next_serial(&self) -> Serial {
        self.answered + self.inferences.len() as Serial
    }

    /// Queues an inference for the flow, or for none. There must be room.
    pub fn lead(&mut self, token: Option<u32>, request: Request, context: Context) {
        self.room -= 1;
        self.inferences.push_back(Inference { request, context, token, first_follower: NONE });
    }

    /// Has the flow share the answer of an inference in flight. There must be room.
    pub fn follow(&mut self, token: u32, serial: Serial) {
        self.room -= 1;
        let inference = &mut self.inferences[(serial - self.answered) as usize];
        let slot = self.free_followers.pop().expect("there is a slot for every flow that has room");
        self.followers[slot as usize] = Follower { token, next: inference.first_follower };
        inference.first_follower = slot;
    }

    #[inline]
    pub fn next_request(&mut self) -> Option<Request> {
        let request = self.inferences.get((self.sent - self.answered) as usize)?.request;
        self.sent += 1;
        Some(request)
    }

    /// Has the unanswered requests sent again, to another model.
    pub fn resend(&mut self) {
        self.sent = self.answered;
    }

    /// Ends the wait of the flows of the oldest inference that was sent, and returns that inference.
    pub fn answer(&mut self, label: Option<Label>) -> Option<(Serial, Request, Context)> {
        if self.answered == self.sent {
            return None;
        }
        let Inference { request, context, token, first_follower } = self.inferences.pop_front()?;
        match token {
            Some(token) => self.ready.push_back((Follower { token, next: first_follower }, label)),
            None => {
                self.room += 1;
                let follower = self.take_follower(first_follower, label);
                self.ready.extend(follower);
            }
        }
        self.answered += 1;
        Some((self.answered - 1, request, context))
    }

    #[inline]
    pub fn next_ready(&mut self) -> Option<(u32, Option<Label>)> {
        let (Follower { token, next }, label) = self.ready.pop_front()?;
        if let Some(follower) = self.take_follower(next, label) {
            self.ready.push_front(follower);
        }
        self.room += 1;
        Some((token, label))
    }

    fn take_follower(&mut self, slot: u32, label: Option<Label>) -> Option<(Follower, Option<Label>)> {
        let &follower = self.followers.get(slot as usize)?;
        self.free_followers.push(slot);
        Some((follower, label.map(|label| Label { source: Source::Cache, ..label })))
    }
}
