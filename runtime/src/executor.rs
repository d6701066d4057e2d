//! Runs coroutines on one thread under a simulated clock.
//!
//! Tasks run in the order in which they became ready, and timers that fall together fire in the
//! order in which they were set. So a run depends on nothing but the program.
#![allow(unsafe_code)]

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};

use crate::waits::{self, Waits};

const TASK_STACK_BYTES: usize = 1 << 20;

/// Why a simulation could not finish.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SimulationError {
    /// Every task waits, and no timer is left to wake one.
    #[error("the simulation is deadlocked; these tasks wait forever: {}", tasks.join(", "))]
    #[non_exhaustive]
    Deadlock {
        /// The names of the waiting tasks.
        tasks: Vec<String>,
    },
}

/// The payload that unwinds a task whose simulation has ended.
pub(crate) struct Cancelled;

/// Wakes one task from one wait. Once that wait has ended, it does nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Waker {
    /// Unique on this thread, across simulations, and rising.
    wait_id: u64,
    task: usize,
}

/// The caller of `run` is task 0. It has no coroutine: it runs the others whenever it waits.
const MAIN: usize = 0;

struct TaskState {
    name: String,
    /// Absent while the task runs, and for the main task.
    coroutine: Option<Coroutine<(), (), ()>>,
    yielder: *const Yielder<(), ()>,
    wait_id: Option<u64>,
    waits: Waits,
    is_background: bool,
    /// Unwinding a task that is already unwinding would abort the process.
    unwinding: bool,
}

struct Simulation {
    now_ns: Arc<AtomicU64>,
    slots: Vec<Option<TaskState>>,
    free_slots: Vec<usize>,
    running: usize,
    ready: VecDeque<usize>,
    timers: BinaryHeap<Reverse<(u64, Waker)>>,
    /// For how long background tasks alone may keep it going.
    idle_limit_ns: u64,
    /// When some other task was last known to be alive.
    foreground_ns: u64,
    ended: bool,
    /// The first panic of a spawned task, or a `SimulationError`.
    failure: Option<Box<dyn Any + Send>>,
}

thread_local! {
    static CURRENT: RefCell<Option<Simulation>> = const { RefCell::new(None) };
    static NEXT_WAIT_ID: Cell<u64> = const { Cell::new(0) };
}

/// `action` must not wait, nor drop anything that a task owns.
fn with_simulation<T>(action: impl FnOnce(&mut Simulation) -> T) -> Option<T> {
    CURRENT.try_with(|current| current.borrow_mut().as_mut().map(action)).ok().flatten()
}

impl TaskState {
    fn new(name: &str, coroutine: Option<Coroutine<(), (), ()>>) -> TaskState {
        let (yielder, waits) = (std::ptr::null(), Waits::default());
        let (name, is_background) = (name.into(), false);
        TaskState {
            name,
            coroutine,
            yielder,
            wait_id: None,
            waits,
            is_background,
            unwinding: false,
        }
    }
}

impl Simulation {
    fn slot(&mut self, task: usize) -> Option<&mut TaskState> {
        self.slots.get_mut(task)?.as_mut()
    }

    fn wake(&mut self, waker: Waker) -> bool {
        let slot = self.slot(waker.task);
        let waiting = slot.and_then(|slot| slot.wait_id.take_if(|id| *id == waker.wait_id));
        self.ready.extend(waiting.map(|_| waker.task));
        waiting.is_some()
    }

    /// Moves the clock on if nothing is ready.
    fn next_task(&mut self) -> Option<usize> {
        while self.ready.is_empty() {
            if self.is_idle_for_good() {
                return None;
            }
            let Reverse((at_ns, waker)) = self.timers.pop()?;
            if self.wake(waker) {
                self.now_ns.store(at_ns, Relaxed);
            }
        }
        self.ready.pop_front()
    }

    /// Whether only background tasks have run for the idle limit, and no other has a timer.
    fn is_idle_for_good(&mut self) -> bool {
        let now_ns = self.now_ns.load(Relaxed);
        if now_ns.saturating_sub(self.foreground_ns) < self.idle_limit_ns {
            return false;
        }
        self.foreground_ns = now_ns;
        !self.timers.iter().any(|Reverse((_, waker))| {
            let slot = self.slots.get(waker.task).and_then(Option::as_ref);
            slot.is_some_and(|it| !it.is_background && it.wait_id == Some(waker.wait_id))
        })
    }

    /// Wakes every spawned task, so that it unwinds.
    fn end(&mut self) {
        self.ended = true;
        for task in MAIN + 1..self.slots.len() {
            if let Some(wait_id) = self.slot(task).and_then(|slot| slot.wait_id) {
                self.wake(Waker { wait_id, task });
            }
        }
    }

    fn deadlock(&self) -> SimulationError {
        let tasks = self.slots.iter().flatten().map(|slot| slot.name.clone()).collect();
        SimulationError::Deadlock { tasks }
    }
}

pub(crate) fn run<T>(
    now_ns: Arc<AtomicU64>,
    main: impl FnOnce() -> T,
) -> Result<T, SimulationError> {
    let outer = CURRENT.replace(Some(Simulation {
        now_ns,
        slots: vec![Some(TaskState::new("main", None))],
        free_slots: Vec::new(),
        running: MAIN,
        ready: VecDeque::new(),
        timers: BinaryHeap::new(),
        idle_limit_ns: u64::MAX,
        foreground_ns: 0,
        ended: false,
        failure: None,
    }));
    let outer_waits = waits::replace(Waits::default());
    let result = catch_unwind(AssertUnwindSafe(main));
    with_simulation(Simulation::end);
    run_until_main_is_ready();
    waits::replace(outer_waits);

    let mut failure = None;
    if let Some(simulation) = CURRENT.replace(outer) {
        // Any task still here is blocked inside a destructor. Dropping it would unwind it a second
        // time, which aborts the process, so it is leaked.
        simulation.slots.into_iter().flatten().for_each(|slot| {
            std::mem::forget(slot.coroutine);
        });
        failure = simulation.failure;
    }
    match failure.map_or(result, Err).map_err(|panic| panic.downcast::<SimulationError>()) {
        Ok(value) => Ok(value),
        Err(Ok(error)) => Err(*error),
        Err(Err(panic)) => resume_unwind(panic),
    }
}

/// Returns false if no task can run any more.
fn run_until_main_is_ready() -> bool {
    loop {
        let next = with_simulation(|simulation| {
            let task = simulation.next_task()?;
            simulation.running = task;
            let slot = simulation.slot(task)?;
            Some((task, slot.coroutine.take(), slot.waits))
        });
        match next.flatten() {
            Some((task, Some(coroutine), waits)) => resume(task, coroutine, waits),
            Some(_) => return true,
            None => return false,
        }
    }
}

fn resume(task: usize, mut coroutine: Coroutine<(), (), ()>, waits: Waits) {
    let main_waits = waits::replace(waits);
    let outcome = catch_unwind(AssertUnwindSafe(|| coroutine.resume(())));
    let waits = waits::replace(main_waits);
    with_simulation(|simulation| {
        simulation.running = MAIN;
        if let (Ok(CoroutineResult::Yield(())), Some(slot)) = (&outcome, simulation.slot(task)) {
            (slot.coroutine, slot.waits) = (Some(coroutine), waits);
            return;
        }
        simulation.slots[task] = None;
        simulation.free_slots.push(task);
        if let Err(panic) = outcome
            && !panic.is::<Cancelled>()
        {
            simulation.failure.get_or_insert(panic);
            if let Some(wait_id) = simulation.slot(MAIN).and_then(|main| main.wait_id) {
                simulation.wake(Waker { wait_id, task: MAIN });
            }
        }
    });
}

pub(crate) fn spawn(
    clock: &Arc<AtomicU64>,
    name: &str,
    body: impl FnOnce() + 'static,
) -> io::Result<()> {
    if with_simulation(|simulation| Arc::ptr_eq(&simulation.now_ns, clock)) != Some(true) {
        return Err(io::Error::other("a virtual runtime was used outside its simulation"));
    }
    let stack = DefaultStack::new(TASK_STACK_BYTES)?;
    let coroutine = Coroutine::with_stack(stack, |yielder: &Yielder<(), ()>, ()| {
        with_simulation(|simulation| {
            simulation.slot(simulation.running).map(|slot| slot.yielder = yielder)
        });
        body();
    });
    with_simulation(|simulation| {
        let task = simulation.free_slots.pop().unwrap_or(simulation.slots.len());
        simulation.slots.resize_with(simulation.slots.len().max(task + 1), || None);
        simulation.slots[task] = Some(TaskState::new(name, Some(coroutine)));
        simulation.ready.push_back(task);
    });
    Ok(())
}

/// What will wake the running task from its next `park`. `None` outside a simulation.
pub(crate) fn current_waker() -> Option<Waker> {
    with_simulation(|simulation| Waker { wait_id: NEXT_WAIT_ID.get(), task: simulation.running })
}

pub(crate) fn limit_idleness(limit_ns: u64) {
    with_simulation(|simulation| simulation.idle_limit_ns = limit_ns);
}

pub(crate) fn running_task() -> Option<usize> {
    with_simulation(|simulation| simulation.running)
}

/// Reads or changes whether the running task does background work. `None` outside a simulation.
pub(crate) fn with_background_flag<T>(action: impl FnOnce(&mut bool) -> T) -> Option<T> {
    with_simulation(|simulation| {
        Some(action(&mut simulation.slot(simulation.running)?.is_background))
    })?
}

pub(crate) fn wake(waker: Waker) {
    with_simulation(|simulation| simulation.wake(waker));
}

/// Suspends the running task until it is woken, or `timeout_ns` has passed.
pub(crate) fn park(timeout_ns: Option<u64>) {
    let wait_id = NEXT_WAIT_ID.replace(NEXT_WAIT_ID.get() + 1);
    cancel_unless_panicking();
    let parked = with_simulation(|simulation| {
        let waker = Waker { wait_id, task: simulation.running };
        let slot = simulation.slot(waker.task)?;
        slot.wait_id = Some(wait_id);
        let yielder = slot.yielder;
        if !slot.is_background {
            simulation.foreground_ns = simulation.now_ns.load(Relaxed);
        }
        match timeout_ns {
            Some(0) => drop(simulation.wake(waker)),
            Some(ns) => {
                let at_ns = simulation.now_ns.load(Relaxed).saturating_add(ns);
                simulation.timers.push(Reverse((at_ns, waker)));
            }
            None => {}
        }
        Some(yielder)
    });
    let Some(yielder) = parked.flatten() else { return };
    // `panicking` is also true while another task of this thread unwinds. Then this task is
    // cancelled at a later wait instead.
    let was_panicking = std::thread::panicking();
    // SAFETY: the pointer is null for the main task. Otherwise the running coroutine stored it
    // as it started, and the yielder lives on that coroutine's stack until it returns.
    if let Some(yielder) = unsafe { yielder.as_ref() } {
        yielder.suspend(());
    } else if !run_until_main_is_ready() {
        with_simulation(|simulation| {
            let deadlock = Box::new(simulation.deadlock());
            simulation.failure.get_or_insert(deadlock);
            // Cancel the other tasks, because the main task's destructors may wait for them.
            simulation.end();
        });
    }
    if !was_panicking {
        cancel_if_due();
    }
}

fn cancel_unless_panicking() {
    if !std::thread::panicking() {
        cancel_if_due();
    }
}

/// Unwinds a spawned task once the simulation has ended, and the main task once it has failed.
fn cancel_if_due() {
    let is_due = with_simulation(|simulation| {
        let task = simulation.running;
        let is_due = if task == MAIN { simulation.failure.is_some() } else { simulation.ended };
        is_due
            && simulation
                .slot(task)
                .is_some_and(|slot| !std::mem::replace(&mut slot.unwinding, true))
    });
    if is_due == Some(true) {
        resume_unwind(Box::new(Cancelled));
    }
}

pub(crate) fn yield_now() {
    park(Some(0));
}

pub(crate) fn sleep_until(clock: &AtomicU64, deadline_ns: u64) {
    let left_ns = deadline_ns.saturating_sub(clock.load(Relaxed));
    if left_ns == 0 {
        return;
    }
    let others_come_first = with_simulation(|simulation| {
        let timer_is_due = simulation.timers.peek().is_some_and(|timer| timer.0.0 <= deadline_ns);
        std::ptr::eq(&*simulation.now_ns, clock)
            && (timer_is_due || simulation.ended || !simulation.ready.is_empty())
    });
    if others_come_first == Some(true) {
        park(Some(left_ns));
    } else {
        clock.store(deadline_ns, Relaxed);
    }
}
